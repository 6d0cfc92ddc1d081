"""Writing a copy of a SNAP product with the restored bands in place of the input's.

Everything else is kept, since terrain correction needs the orbit and the tie-point grids.
"""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np

from ered_onnx._files.disk import atomic, neighbours
from ered_onnx._files.disk.copies import PREFIX, is_confined, private_folder
from ered_onnx._files.frames import SnapBand
from ered_onnx._files.output.casting import cast, move_off_nodata
from ered_onnx._files.output.samples import Output
from ered_onnx._files.pages import ImageFile
from ered_onnx._types import Array
from ered_onnx.errors import OutputError

_LAYOUT = {b"byte order": b"1", b"header offset": b"0"}  # as SNAP itself stores a band


def refusal(path: Path, like: ImageFile, scale: int) -> str | None:
    """The reason why the result cannot be written as a product at `path`, or None if it can."""
    folder = path.with_suffix(".data")
    if is_confined(path):
        return "a SNAP product is a file and a folder, so it needs a path"
    if not all(frame.snap_bands for frame in like.frames):
        if like.is_complex and like.path.suffix.lower() == ".dim":
            return "an intensity cannot replace i and q; calibrate in SNAP first, or use .tif"
        return f"a .dim is a copy of a SNAP product, and {like.path} is not a .dim; use .tif"
    if scale > 1 or any(frame.reframed for frame in like.frames):
        return "SNAP's metadata would not fit a window or an enlargement; use .tif"
    new, old = folder.resolve(), _folder_of(like).resolve()
    if new.is_relative_to(old) or old.is_relative_to(new):
        return f"{folder} is part of the input, and is never overwritten"
    if os.path.lexists(folder) and not path.is_file():
        return f"{folder} is in the way"
    return None


def _folder_of(like: ImageFile) -> Path:
    return like.frames[0].snap_bands[0].file.parent


@contextmanager
def replacing_folder(path: Path, like: ImageFile, overwrite: bool) -> Iterator[Path]:
    """Yield a copy of the input's .data without the bands that are to be restored.

    It becomes the .data of `path` if the block ends without an error.
    """
    folder, label = path.with_suffix(".data"), atomic.name_prefix(path)
    for leftover in path.parent.glob(f"{PREFIX}{label}*"):  # of a run that was killed
        shutil.rmtree(leftover, ignore_errors=True)
    restored = {band.file for frame in like.frames for band in frame.snap_bands}
    with private_folder(path.parent, label) as hidden:
        copy, original = hidden / folder.name, _folder_of(like)
        # Not `copytree`, which would make the copy of a read-only product read-only.
        for file in (original, *sorted(original.rglob("*"))):
            if file.is_dir():
                (copy / file.relative_to(original)).mkdir()
            elif file not in restored:
                shutil.copyfile(file, copy / file.relative_to(original))
        yield copy
        if os.path.lexists(folder):
            if not overwrite:
                raise OutputError(f"cannot write {path}: {folder} exists already")
            folder.rename(hidden / "replaced")
        copy.rename(folder)


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    """Write the bands into the folder of `replacing_folder`, and the .dim to `file`."""
    for output in outputs:
        for band, strips in zip(output.frame.snap_bands, output.planes(), strict=True):
            _write_band(output.scratch / band.file.name, band, strips)
    tree, folder = ElementTree.parse(outputs[0].pages[0].path), outputs[0].scratch
    tree.getroot().set("name", f"{folder.stem}.dim")
    for element in tree.iter():
        if "/" in (address := element.get("href", "").replace("\\", "/")):
            element.set("href", f"{folder.name}/{address.partition('/')[2]}")
    # SNAP computes statistics again where they are missing.
    for display in tree.iter("Image_Display"):
        display[:] = [part for part in display if part.tag != "Band_Statistics"]
    tree.write(file, "ISO-8859-1", xml_declaration=True)


def _write_band(path: Path, band: SnapBand, strips: Iterator[Array]) -> None:
    with path.open("wb") as file:
        for strip in strips:
            samples = strip
            if strip.dtype != band.dtype:  # it was widened to suit the other bands
                samples = cast(strip, band.dtype)
                if band.nodata is not None and band.dtype.kind != "f":
                    move_off_nodata(samples, strip, band.nodata)
            if band.nodata is not None:
                samples = np.where(np.isnan(strip), band.nodata, samples)
            file.write(samples.astype(band.dtype.newbyteorder(">")).tobytes())
        file.flush()
        os.fsync(file.fileno())
    for header in neighbours.headers(path):
        text = header.read_bytes()
        for key, value in _LAYOUT.items():
            text = re.sub(rb"(?im)^%b *=.*\n?" % key, b"", text).rstrip()
            text += b"\n%b = %b\n" % (key, value)
        header.write_bytes(text)
