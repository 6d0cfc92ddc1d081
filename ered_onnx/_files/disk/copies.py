"""Temporary copies of input that is not a file of the user's: bytes, streams, archive members.

Such input may come from anyone, so it is *confined*: readers refuse to follow it to another file
or address. They know a confined file by the name of its folder, so no caller can forget to say so.
"""

import errno
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from ered_onnx.errors import EredError, InputError, OutputError

Content = bytes | bytearray | memoryview | BinaryIO
PREFIX = ".ered-copy-"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_confined(path: Path) -> bool:
    return any(part.startswith(PREFIX) for part in path.parts)


@contextmanager
def private_folder(within: Path | None = None, label: str = "") -> Iterator[Path]:
    """A temporary folder for confined files, by default in the system's temporary folder."""
    with tempfile.TemporaryDirectory("", PREFIX + label, within, True) as folder:
        yield Path(folder)


@contextmanager
def private_copy(content: Content, suffix: str = "", within: Path | None = None) -> Iterator[Path]:
    """A confined file that holds `content`: bytes, or the rest of a binary file object."""
    stream = BytesIO(content) if isinstance(content, bytes | bytearray | memoryview) else content
    if not hasattr(stream, "read") or not isinstance(stream.read(0), bytes):
        kind = type(content).__name__
        raise InputError(f"an input is a path, bytes or a binary file object, not {kind}")
    with ExitStack() as stack:
        with filling("copy the input", within):
            path = stack.enter_context(private_folder(within)) / f"input{suffix}"
            with path.open("wb") as file:
                shutil.copyfileobj(stream, file)
        yield path


@contextmanager
def filling(
    purpose: str, folder: Path | None = None, writing: Path | None = None
) -> Iterator[None]:
    """Name the folder, by default the temporary one, if the block finds no room in it.

    With `writing`, only a failure to write that file counts.
    """
    try:
        yield
    except (OSError, OutputError) as error:
        cause = error.__cause__ if str(writing) in str(error) else None
        cause = cause if writing else error
        if not isinstance(cause, OSError) or cause.errno not in _NO_ROOM:
            raise
        place = folder or f"the temporary folder {tempfile.gettempdir()} (TMPDIR names another)"
        raise OutputError(f"cannot {purpose} in {place}: {cause.strerror}") from cause


@contextmanager
def renaming(names: Mapping[Path, str]) -> Iterator[None]:
    """In the message of an error, replace each temporary path with the name the user knows."""
    try:
        yield
    except EredError as error:
        message = str(error)
        for path, name in names.items():
            message = message.replace(str(path), name)
        error.args = (message,)
        raise
