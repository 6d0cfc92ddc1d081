"""What the server sends to a worker, and how a failure of the work is told to the client."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from ered_onnx._serve.limits import Refusal
from ered_onnx._serve.parameters import Query
from ered_onnx._tasks import task_named
from ered_onnx._text import error_line
from ered_onnx.errors import DeviceError, EredError, MissingExtraError, OutputError

#: Files in a job's folder. No name on disk comes from a client.
IMAGE, PSF, REPORT, USED_PSF = "image", "psf", "report.json", "used-psf.npy"
#: The part of an upload that holds the report of an earlier run.
EARLIER = "report"
#: Asks a worker to drop its order at the next step.
STOP = "stop"
#: Tell a worker whether it has the cores to itself, or another worker is busy too.
ALONE, SHARING = "alone", "sharing"


@dataclass(frozen=True)
class Setup:
    """What a worker is told once, as it starts."""

    #: A `Denoiser`, whose models the worker loads as it unpickles and uses it.
    pickled_denoiser: bytes
    host_threads: int | None
    max_pixels: int
    #: Holds every job's folder. A worker removes it if the server is killed.
    root: Path


@dataclass(frozen=True)
class Order:
    """One uploaded image to restore."""

    folder: Path
    query: Query
    #: What the client calls each uploaded file.
    names: dict[Path, str]
    #: Whether it is a job that the client collects later, with its report and PSF.
    kept: bool

    @property
    def scale(self) -> int:
        return task_named(self.query.settings.task).scale(self.query.settings)

    def in_client_terms(self, text: str) -> str:
        """The text with the client's names in place of paths on the server."""

        def name(found: re.Match[str]) -> str:
            return self.names.get(self.folder / found[1], found[1])

        return re.sub(re.escape(f"{self.folder}{os.sep}") + r"(\w*(?:\.\w+)?)", name, text)

    def too_large(self, pixels: int, limit: int) -> Refusal:
        size = f"{pixels * self.scale**2:,} pixels"
        return Refusal(413, f"the result would have {size}, and the server's limit is {limit:,}")

    def refusal(self, error: BaseException) -> Refusal:
        """The line that the command would print, with the status that says whose fault it is."""
        unwritable = isinstance(error, OutputError) and isinstance(error.__cause__, OSError)
        if unwritable or not isinstance(error, EredError):
            status = 507
        elif isinstance(error, DeviceError):
            status = 500
        else:
            status = 415 if isinstance(error, MissingExtraError) else 422
        return Refusal(status, self.in_client_terms(error_line(error)))
