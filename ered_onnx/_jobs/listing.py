"""Listing the inputs of a batch, and naming their outputs."""

import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from ered_onnx._files import registry
from ered_onnx._files.disk import archives, neighbours
from ered_onnx._files.disk.sidecars import sidecars
from ered_onnx._files.images import result_suffix
from ered_onnx._text import printable
from ered_onnx.errors import InputError

# Beside a .hdr of the same name, a file with one of these suffixes is an ENVI raster.
_RAW_SUFFIXES = ("", ".dat", ".raw", ".bin", ".flt", ".slc", ".mli")


def _identity(path: Path) -> object:
    """Return a key that is equal for two names of one file, whether or not it exists yet."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _files(folder: Path, left_out: set[object]) -> Iterator[Path]:
    """The files below `folder`, skipping `left_out`: the output folder, and folders seen above."""
    left_out = left_out | {_identity(folder)}
    try:
        # Hidden names are other programs' business, such as macOS's ._photo.png.
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"cannot list {folder}: {error.strerror}") from error
    folders = {path for path in entries if path.suffix == ".SAFE"}
    for path in entries:
        if not path.is_dir():
            # A product that has been unpacked beside its archive is restored once.
            unpacked = path.with_name(archives.product_name(path)) in folders
            yield from (not unpacked and archives.rasters(path)) or [path]
        elif _identity(path) not in left_out:
            yield from _files(path, left_out)


def _is_image(path: Path) -> bool:
    is_raw = path.suffix.lower() in _RAW_SUFFIXES and neighbours.headers(path)
    return bool(is_raw or registry.for_name(path))


def _passed_over(others: list[Path], images: list[Path]) -> Counter[str]:
    """Count, by suffix, the files that are neither images nor their sidecars."""
    used = {_identity(x) for image in images for x in sidecars(image)} if others else set()
    unused = (path for path in dict.fromkeys(others) if _identity(path) not in used)
    return Counter(path.suffix.lower() or "no suffix" for path in unused)


def passed_over_line(kinds: Counter[str]) -> str:
    counts = ", ".join(f"{count} {printable(kind)}" for kind, count in kinds.most_common())
    return f"passed over {kinds.total()} file{'s' * (kinds.total() != 1)}: {counts}"


def pair_up(
    sources: Sequence[Path], folder: Path, suffix: str | None
) -> tuple[list[tuple[Path, Path]], Counter[str]]:
    """The (input, output) pairs, and a count by suffix of the folders' other files.

    An output keeps its path relative to the common parent of `sources`.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and several inputs need an output folder")
    files: list[Path] = []
    others: list[Path] = []
    roots = []
    for source in sources:
        is_folder = source.is_dir()
        if is_folder and _identity(source) == _identity(folder):
            raise InputError(f"{folder} is an input, and is never overwritten")
        zipped = archives.rasters(source)
        for path in _files(source, {_identity(folder)}) if is_folder else zipped or [source]:
            (files if not is_folder or _is_image(path) else others).append(path)
        roots.append(os.path.abspath(source if is_folder or zipped else source.parent))  # noqa: PTH100
    passed_over = _passed_over(others, files)
    if not files:
        found = f"; {passed_over_line(passed_over)}" if passed_over else ""
        where = ", ".join(map(str, sources)) or "the inputs"
        raise InputError(f"there is no image in {where}{found}")
    try:
        root = os.path.commonpath(roots)
    except ValueError as error:
        raise InputError("the inputs are on several drives: restore each on its own") from error

    inputs, taken = {_identity(file) for file in files}, dict[object, Path]()
    pairs = []
    named = {Path(os.path.relpath(file, root)): file for file in files}
    stems = Counter(str(name.with_name(registry.stem(name))).casefold() for name in named)
    for name, file in named.items():
        stem, ending = name.with_name(registry.stem(name)), suffix or result_suffix(file)
        if not suffix and ending != file.suffix and stems[str(stem).casefold()] > 1:
            stem = name  # beside a.png, the result of a.gif is a.gif.png
        if len(name.parts) > 2 and (archive := archives.container(file)) != file:
            stem = stem.parents[2] / archives.product_name(archive) / stem.parent.name / stem.name
        target = folder / f"{stem}{ending}"
        if _identity(target) in inputs:
            raise InputError(f"{target} is an input, and is never overwritten")
        place = os.path.realpath(target)
        place = place.casefold() if sys.platform in ("darwin", "win32") else place
        if (other := taken.setdefault(place, file)) is not file:
            raise InputError(f"{other} and {file} would both be written to {target}")
        pairs.append((file, target))
    return pairs, passed_over
