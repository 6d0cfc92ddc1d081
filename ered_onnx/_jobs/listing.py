"""Which file of a batch goes where."""

import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from ered_onnx._files.pictures import SUFFIXES
from ered_onnx.errors import InputError


def _identity(path: Path) -> object:
    """Equal for two names of one file, whether or not it exists yet."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _pictures(folder: Path, left_out: set[object]) -> Iterator[Path]:
    """`left_out` holds the output folder and the folders above, to which a link may lead back."""
    left_out = left_out | {_identity(folder)}
    try:
        # Hidden names are other programs' business, such as macOS's ._photo.png.
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"cannot list {folder}: {error.strerror}") from error
    for path in entries:
        if not path.is_dir():
            yield from [path] if path.suffix.lower() in SUFFIXES else []
        elif _identity(path) not in left_out:
            yield from _pictures(path, left_out)


def pair_up(sources: Sequence[Path], folder: Path, suffix: str | None) -> list[tuple[Path, Path]]:
    """Each input and its output, which keeps its path below what all of `sources` share."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and several inputs need an output folder")
    files: list[Path] = []
    roots = []
    for source in sources:
        is_folder = source.is_dir()
        if is_folder and _identity(source) == _identity(folder):
            raise InputError(f"{folder} is an input, and is never overwritten")
        files += _pictures(source, {_identity(folder)}) if is_folder else [source]
        roots.append(os.path.abspath(source if is_folder else source.parent))  # noqa: PTH100
    if not files:
        raise InputError(f"there is no picture in {', '.join(map(str, sources)) or 'the inputs'}")
    try:
        root = os.path.commonpath(roots)
    except ValueError as error:
        raise InputError("the inputs are on several drives: restore each on its own") from error

    inputs, taken = {_identity(file) for file in files}, dict[object, Path]()
    pairs = []
    for name, file in {os.path.relpath(file, root): file for file in files}.items():
        target = (folder / name).with_suffix(suffix) if suffix else folder / name
        if _identity(target) in inputs:
            raise InputError(f"{target} is an input, and is never overwritten")
        place = os.path.realpath(target)
        place = place.casefold() if sys.platform in ("darwin", "win32") else place
        if (other := taken.setdefault(place, file)) is not file:
            raise InputError(f"{other} and {file} would both be written to {target}")
        pairs.append((file, target))
    return pairs
