"""What each release wrote, for the tests beside this file."""

import json
import shutil
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RELEASES = ("1.0.0", "1.1.0", "1.2.0")


def stored(name, release=RELEASES[0]):
    return json.loads((HERE / release / name).read_text())


@pytest.fixture(autouse=True)
def in_a_copy(request, tmp_path, monkeypatch):
    """Work in a copy of the folder of the test's `release`, or else of the first.

    The copy has new times, as a user's folder has after a move to another machine.
    """
    named = "release" in request.fixturenames
    folder = HERE / (request.getfixturevalue("release") if named else RELEASES[0])
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "copy", copy_function=shutil.copyfile))
