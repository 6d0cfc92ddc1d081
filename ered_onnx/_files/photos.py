"""Reading the formats that are decoded whole: PNG, JPEG, WebP and BMP."""

import struct
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from io import BytesIO
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ered_onnx._files import exif, png
from ered_onnx._files.layers import (
    ALPHA,
    CENTIMETRE,
    INCH,
    MAX_PIXELS_WHOLE,
    NO_UNIT,
    Colour,
    Layer,
    check_size,
)
from ered_onnx._types import Array

_PLUGINS = {"png": "Png", "jpeg": "Jpeg", "webp": "WebP", "bmp": "Bmp"}


def read(file: BinaryIO, kind: str, radar: bool) -> Layer:
    # Not Image.open, whose own limit on pixels can only be lifted for the whole process.
    plugin = import_module(f"PIL.{_PLUGINS[kind]}ImagePlugin")
    image = getattr(plugin, f"{_PLUGINS[kind]}ImageFile")(file)
    check_size(image.height, image.width, MAX_PIXELS_WHOLE)
    if getattr(image, "n_frames", 1) > 1:
        raise ValueError(
            f"it is an animation of {image.n_frames} frames; "
            "save them as separate files or as a multi-page TIFF"
        )
    image.load()
    file.seek(0)
    content = file.read() if kind in ("png", "webp") else b""
    deep = kind == "png" and png.depth(content) == 16
    pixels = np.atleast_3d(png.decode(content) if deep else _pixels(image))

    samples = pixels.shape[2]
    colour: Colour = "cmyk" if image.mode == "CMYK" else "rgb" if samples > 2 else "grey"
    extras = (ALPHA,) if colour != "cmyk" and samples in (2, 4) else ()
    icc, palette = image.info.get("icc_profile") or None, image.mode == "P"
    collapse = colour == "rgb" and (radar or palette) and _is_grey(pixels)
    if collapse:
        pixels, colour = np.delete(pixels, [1, 2], axis=2), "grey"

    tags: Any = {}
    with suppress(Exception):
        tags = dict(image.getexif())
    orientation = tags.get(exif.Base.Orientation)
    table = None
    if kind == "jpeg" and image.layer[0][3] in image.quantization:
        table = np.reshape(image.quantization[image.layer[0][3]], (8, 8))
        table = table.T if orientation in (5, 6, 7, 8) else table
    layer = Layer(
        image.height,
        image.width,
        pixels.dtype,
        lambda rows, cols: pixels[rows, cols],
        colour,
        extras,
        palette=palette,
        # A palette's profile is an RGB one, which a grey file may not carry.
        grey_as_rgb=collapse and (not palette or icc is not None),
        lossy=kind == "jpeg" or (kind == "webp" and _is_lossy_webp(content)),
        quantisation=table,
        icc=icc,
        resolution=_resolution(image, tags),
        png_chunks=png.portable_chunks(content) if kind == "png" else (),
    )
    if block := image.info.get("exif"):
        layer = replace(layer, exif=exif.PREFIX + block.removeprefix(exif.PREFIX))
    return layer.upright(orientation)


def _pixels(image: Image.Image) -> Array:
    keyed = image.has_transparency_data
    if image.mode in ("1", "L"):
        mode = "LA" if keyed else "L"
    elif image.mode in ("P", "RGB"):
        mode = "RGBA" if keyed else "RGB"
    else:
        mode = image.mode
    return np.asarray(image if mode == image.mode else image.convert(mode))


def _is_grey(pixels: Array) -> bool:
    return all(np.array_equal(pixels[..., 0], pixels[..., i]) for i in (1, 2))


def _is_lossy_webp(content: bytes) -> bool:
    stream = BytesIO(content)
    stream.seek(12)
    while len(head := stream.read(8)) == 8:
        name, size = struct.unpack("<4sI", head)
        if name == b"VP8 ":
            return True
        stream.seek(size + size % 2, 1)
    return False


def _resolution(image: Image.Image, tags: exif.Tags) -> tuple[float, float, int] | None:
    across, down, unit = (tags.get(code) for code in exif.RESOLUTION)
    stated: list[Any] = [(across, down, unit or INCH)]
    # Where a JPEG's header has no unit, Pillow's "dpi" is a guess.
    if "dpi" in image.info and (image.format != "JPEG" or image.info.get("jfif_unit")):
        stated.insert(0, (*image.info["dpi"], INCH))
    if "aspect" in image.info:
        stated.append((*image.info["aspect"], NO_UNIT))
    for across, down, unit in stated:
        with suppress(TypeError, ValueError):
            if all(0 < float(x) < 1e9 for x in (across, down)) and NO_UNIT <= unit <= CENTIMETRE:
                return float(across), float(down), int(unit)
    return None
