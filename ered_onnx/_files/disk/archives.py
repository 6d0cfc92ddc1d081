"""Zipped Sentinel-1 products. Each raster has a virtual path, PRODUCT.zip/measurement/NAME.tiff."""

import os
import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ered_onnx._files.disk.atomic import name_prefix
from ered_onnx._files.disk.copies import PREFIX, is_confined, private_folder, renaming
from ered_onnx._files.frames import reading
from ered_onnx.errors import InputError, OutputError

_RASTER = re.compile(r"(?:.*/)?measurement/(\w[\w.-]*\.tiff?)", re.IGNORECASE)


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The rasters by name. Empty if a name repeats, as in an archive of several products."""
    found = [(x[1], info) for info in archive.infolist() if (x := _RASTER.fullmatch(info.filename))]
    return dict(found) if len(dict(found)) == len(found) else {}


def rasters(path: Path) -> list[Path]:
    """The virtual paths of a zipped product's rasters, or [] for any other file."""
    with suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        if path.suffix.lower() == ".zip" and path.is_file() and not is_confined(path):
            with zipfile.ZipFile(path) as archive:
                return [path / "measurement" / name for name in sorted(_members(archive))]
    return []


def container(path: Path) -> Path:
    """The archive that a virtual path is in. Any other path is returned as it is."""
    outer = path.parent.parent
    return outer if outer.suffix.lower() == ".zip" and os.path.isfile(outer) else path  # noqa: PTH113


def product_name(archive: Path) -> str:
    """The name of its folder once unpacked."""
    return archive.stem.removesuffix(".SAFE") + ".SAFE"


@contextmanager
def unpacked(path: Path, target: Path) -> Iterator[Path]:
    """A real file for a virtual path, or for a product of one raster; else `path` itself.

    Compressed rasters cannot be read by windows. The copy is made beside `target`, because the
    system's temporary folder is often in memory.
    """
    inside = rasters(path)
    if len(inside) > 1:
        raise InputError(
            f"{path} holds {len(inside)} rasters: give a folder as the output, or name one of "
            f"them, such as {inside[0]}"
        )
    path = inside[0] if inside else path
    if (outer := container(path)) == path:
        yield path
        return
    label = name_prefix(target)
    for leftover in target.parent.glob(f"{PREFIX}{label}*"):  # of a run that was killed
        shutil.rmtree(leftover, ignore_errors=True)
    target.parent.mkdir(parents=True, exist_ok=True)
    with private_folder(target.parent, label) as folder:
        copy = folder / product_name(outer) / "measurement" / path.name
        with reading(path), zipfile.ZipFile(outer) as archive:
            if (member := _members(archive).get(path.name)) is None:
                raise ValueError("the archive has no such raster")
            if member.file_size > shutil.disk_usage(folder).free:
                raise OutputError(f"cannot unpack {path}: {target.parent} has too little space")
            copy.parent.mkdir(parents=True)
            with archive.open(member) as packed, copy.open("wb") as file:
                shutil.copyfileobj(packed, file, 1 << 20)
        with renaming({copy: str(path)}):
            yield copy
