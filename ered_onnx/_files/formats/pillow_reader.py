"""An image that Pillow has opened, as a frame. It is decoded whole."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from PIL import Image

from ered_onnx._files.frames import CENTIMETRE, INCH, NO_UNIT, Frame
from ered_onnx._files.limits import MAX_PIXELS_WHOLE, check_size
from ered_onnx._files.metadata import exif
from ered_onnx._types import Array

_DROPPED = {"comment": "its comment", "photoshop": "IPTC and Photoshop's resources"}
_Opened = TypeVar("_Opened", bound=Image.Image)


def checked(image: _Opened) -> _Opened:
    """Refuse an animation, or an image past our size limit.

    Callers open it through a plugin's class, to avoid the process-wide limit of `Image.open`.
    """
    check_size(image.height, image.width, MAX_PIXELS_WHOLE)
    if (count := getattr(image, "n_frames", 1)) > 1:
        raise ValueError(
            f"it is an animation of {count} frames; "
            "save them as separate files or as a multi-page TIFF"
        )
    return image


def frame(image: Image.Image, radar: bool, decoded: Array | None = None, **known: Any) -> Frame:
    """`decoded` are the pixels, where Pillow would lose depth. `known` are fields of the frame."""
    pixels = np.atleast_3d(_pixels(image) if decoded is None else decoded)
    palette = image.mode in ("P", "PA")
    rgb = pixels.shape[2] > 2 and image.mode != "CMYK"
    collapse = rgb and (radar or palette) and _is_grey(pixels)
    stored = Frame.of(np.delete(pixels, [1, 2], axis=2) if collapse else pixels)
    if image.mode == "CMYK":
        stored = replace(stored, colour="cmyk", extras=())
    icc, packet = image.info.get("icc_profile") or None, image.info.get("xmp") or None

    tags: Any = {}
    with suppress(Exception):
        tags = dict(image.getexif())
    stored = replace(
        stored,
        palette=palette,
        # A palette's profile is an RGB one, which a grey file may not carry.
        grey_as_rgb=collapse and (not palette or icc is not None),
        icc=icc,
        xmp=packet.encode() if isinstance(packet, str) else packet,
        dropped=tuple(name for key, name in _DROPPED.items() if image.info.get(key)),
        resolution=_resolution(image, tags),
        **known,
    )
    if block := image.info.get("exif"):
        stored = replace(stored, exif=exif.PREFIX + block.removeprefix(exif.PREFIX))
    return stored.upright(tags.get(exif.Base.Orientation))


def _pixels(image: Image.Image) -> Array:
    image.load()
    keyed = image.has_transparency_data
    if image.mode.startswith(("I", "F")) or image.mode == "CMYK":
        pixels = np.asarray(image)
        return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + ("A" if keyed else "")
    return np.asarray(image if mode == image.mode else image.convert(mode))


def _is_grey(pixels: Array) -> bool:
    return all(np.array_equal(pixels[..., 0], pixels[..., i]) for i in (1, 2))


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
