"""Temporary files that stand for bytes and file objects, since jobs work on paths."""

import os
import shutil
from contextlib import ExitStack
from io import TextIOBase
from pathlib import Path
from typing import BinaryIO

from ered_onnx._files.disk.copies import Content, filling, private_copy, private_folder, renaming
from ered_onnx._files.images import check_output, result_suffix
from ered_onnx.errors import InputError, OutputError

PathLike = str | os.PathLike[str]


def input_path(given: PathLike | Content, name: str, stack: ExitStack) -> Path:
    """The path itself, or that of a temporary copy of the content, which errors call `name`."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    path = stack.enter_context(private_copy(given))
    stack.enter_context(renaming({path: name}))
    return path


def output_path(
    given: PathLike | BinaryIO, suffix: str | None, source: Path, stack: ExitStack
) -> Path:
    """The path itself, or a temporary one that is copied to the stream if `stack` ends well."""
    if isinstance(given, str | os.PathLike):
        if suffix:
            raise InputError("suffix is for a file object; a file's name gives its format")
        return Path(given)
    if isinstance(given, TextIOBase) or not hasattr(given, "write"):
        raise InputError(f"an output is a path or a binary file object, not {type(given).__name__}")
    suffix = checked_suffix(suffix or result_suffix(source))
    with filling("hold the output"):
        path = stack.enter_context(private_folder()) / f"output{suffix}"
    stack.enter_context(renaming({path: "the output"}))

    def deliver(failure: object, *details: object) -> None:
        if failure:
            return
        try:
            with path.open("rb") as result:
                shutil.copyfileobj(result, given)
            getattr(given, "flush", bool)()
        except OSError as error:
            raise OutputError(f"cannot write {path}: {error.strerror or error}") from error

    stack.push(deliver)
    stack.enter_context(filling("hold the output", writing=path))
    return path


def checked_suffix(given: str) -> str:
    """From "png" or ".png" to ".png", if that format can be written."""
    suffix = "." + given.lstrip(".")
    if not suffix[1:].isalnum():
        raise InputError(f"{given!r} is not a format's suffix, such as png or tif")
    check_output(Path(f"result{suffix}"), None)
    return suffix
