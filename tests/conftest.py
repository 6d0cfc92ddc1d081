import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from PIL import Image

from ered_onnx._cli import main

# Whatever the shell says: tests, and the processes that they start, stay off the network.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ERED_ONNX_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def refused(self, cause):
        """Whether the command failed with a single line that mentions `cause`."""
        return self.status != 0 and len(self.err.strip().splitlines()) == 1 and cause in self.err


@pytest.fixture
def run(capfd):
    """Run the command line in this process."""

    def invoke(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Outcome(ended.value.code, *capfd.readouterr())

    return invoke


@pytest.fixture(scope="session")
def photo():
    """The sample photograph, 512×512 RGB in [0, 1]."""
    path = Path(__file__).parents[1] / "samples" / "astronaut.png"
    image = np.asarray(Image.open(path), np.float32) / 255
    image.flags.writeable = False
    return image


@pytest.fixture(scope="session")
def face(photo):
    return photo[70:166, 170:282]
