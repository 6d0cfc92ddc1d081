"""Opening and writing pictures, whatever their format."""

import re
from collections.abc import Iterable
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ered_onnx._files import atomic, formats
from ered_onnx._files.layers import Layer, quietly, reading
from ered_onnx._files.pages import Picture
from ered_onnx._files.results import Result
from ered_onnx._types import Array
from ered_onnx.errors import InputError, OutputError

__all__ = [
    "SUFFIXES",
    "Picture",
    "check_output",
    "format_of",
    "open_picture",
    "read_array",
    "write_array",
    "write_picture",
]

SUFFIXES = frozenset(suffix for known in formats.FORMATS for suffix in known.suffixes)


def format_of(start: bytes) -> str | None:
    """The name of the format whose files begin with these bytes; 32 are enough."""
    return next((known.name for known in formats.FORMATS if re.match(known.signature, start)), None)


def open_picture(path: Path, *, radar: bool = False) -> Picture:
    """Open a picture, or with `radar` a raster whose bands are measurements in their own units."""
    with ExitStack() as stack, reading(path), quietly():
        if path.exists() and not path.is_file():
            raise ValueError("it is a folder" if path.is_dir() else "it is not an ordinary file")
        file = stack.enter_context(path.open("rb"))
        start = file.read(32)
        kind = format_of(start)
        if kind is None:
            unknown = "it is not a PNG, JPEG, TIFF, WebP, BMP or .npy file"
            raise ValueError(unknown if start else "it is empty")
        file.seek(0)
        layers = _read(file, path, kind, radar, stack)
        for dtype in () if radar else {layer.dtype for layer in layers}:
            if dtype.kind == "c":
                raise ValueError("it holds complex numbers, which only despeckling takes")
            if dtype.kind != "f" and dtype.itemsize == 8:
                raise ValueError(f"{dtype} has no usual white; save it as uint8, uint16 or float")
        return Picture(path, kind, layers, radar, stack.pop_all().close)


def _read(file: BinaryIO, path: Path, kind: str, radar: bool, stack: ExitStack) -> list[Layer]:
    # Imported here, so that a run pays only for the libraries of the formats that it meets.
    if kind == "npy":
        from ered_onnx._files import npy

        return [npy.read(file, radar)]
    if kind == "tiff":
        from ered_onnx._files import tiff

        return tiff.read(file, path, stack)
    from ered_onnx._files import photos

    return [photos.read(file, kind, radar)]


def check_output(path: Path, like: Picture | None, scale: int = 1) -> list[str]:
    """Refuse an output whose format cannot hold the result; else say what it will lose."""
    target = formats.for_output(path)
    if like is None:
        return []
    if reason := formats.obstacle(target, like, scale):
        raise OutputError(f"cannot write {path}: {reason}")
    notes = (note for layer in like.layers for note in formats.losses(target, like, layer))
    return list(dict.fromkeys(notes))


def write_picture(
    path: Path, pages: Iterable[Iterable[Array]], like: Picture, scale: int = 1
) -> None:
    """Write a result as `like` was stored, which must still be open.

    `pages` gives, for each page of `like`, full-width bands from top to bottom. Each page is
    pulled to its end before the next is asked for.
    """
    check_output(path, like, scale)
    target, restored = formats.for_output(path), iter(pages)
    results = [
        Result(
            layer,
            like.pages_of(layer),
            restored,
            scale,
            formats.stored_type(target, like, layer),
            target.name,
            path.parent,
        )
        for layer in like.layers
    ]
    writer = import_module(f"{__package__}.{target.writer}")
    with atomic.replacing(path) as temporary, temporary.open("w+b") as file:
        writer.write(file, results)
        if next(restored, None) is not None:
            raise OutputError(f"the result has more pages than {like.path}")


def read_array(path: Path, *, radar: bool = False) -> Array:
    """The whole of a file that has one page."""
    with open_picture(path, radar=radar) as picture:
        if len(picture.pages) > 1:
            raise InputError(f"{path} has {len(picture.pages)} pages or bands, and one is needed")
        return picture.pages[0][:, :]


def write_array(path: Path, array: Array) -> None:
    """Write H×W or H×W×3 in [0, 1]: as floats to .npy and TIFF, otherwise in 8 bits."""
    if array.ndim < 2 or array.shape[2:] not in ((), (3,)) or not array.size:
        raise OutputError(f"cannot write {path}: the shape {array.shape} is not H×W or H×W×3")
    target = formats.for_output(path)
    double = target.name == "npy" and array.dtype == np.float64
    layer = Layer(
        array.shape[0],
        array.shape[1],
        np.dtype(np.uint8 if target.bits else np.float64 if double else np.float32),
        lambda rows, cols: np.atleast_3d(array[rows, cols]),
        "rgb" if array.ndim == 3 else "grey",
    )
    like = Picture(path, target.name, [layer], radar=False, close=lambda: None)
    write_picture(path, [[array if array.dtype.kind == "f" else array.astype(np.float32)]], like)
