"""What each format can hold, and so what a result loses in it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ered_onnx._files.layers import BAND, MAX_PIXELS, MAX_PIXELS_WHOLE, MAX_SIDE, Layer
from ered_onnx._files.pages import Picture
from ered_onnx.errors import OutputError


@dataclass(frozen=True)
class Format:
    name: str
    title: str
    suffixes: tuple[str, ...]
    signature: bytes  # a regular expression for the first bytes
    writer: str  # the module, imported only when it is needed
    holds: str
    bits: int | None = None  # of the deepest unsigned integers; None where any type will do
    max_side: int = MAX_SIDE

    @property
    def max_pixels(self) -> int:
        return MAX_PIXELS_WHOLE if self.bits else MAX_PIXELS


FORMATS = (
    Format("png", "PNG", (".png",), rb"\x89PNG", "png", "alpha icc exif resolution", 16),
    Format(
        "jpeg",
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        "photo_writer",
        "cmyk icc exif resolution",
        8,
        65500,
    ),
    Format(
        "tiff",
        "TIFF",
        (".tif", ".tiff"),
        rb"II[*+]\x00|MM\x00[*+]",
        "tiff_writer",
        "alpha cmyk icc exif resolution bands pages geo",
    ),
    Format(
        "webp",
        "WebP",
        (".webp",),
        rb"(?s)RIFF....WEBP",
        "photo_writer",
        "alpha icc exif resolution",
        8,
        16383,
    ),
    Format("bmp", "BMP", (".bmp",), rb"(?s)BM.{13}\x00{3}", "photo_writer", "alpha resolution", 8),
    Format("npy", ".npy", (".npy",), rb"\x93NUMPY", "npy", "bands"),
)


def for_output(path: Path) -> Format:
    for candidate in FORMATS:
        if path.suffix.lower() in candidate.suffixes:
            return candidate
    known = ", ".join(candidate.suffixes[0] for candidate in FORMATS)
    raise OutputError(f"cannot write {path}: its name must end in one of {known}")


def stored_type(target: Format, like: Picture, layer: Layer) -> np.dtype:
    if target.bits:
        return np.dtype(np.uint8 if target.bits == 8 or layer.dtype.itemsize == 1 else np.uint16)
    if layer.dtype.kind == "c":
        return np.dtype(np.float32)
    if target.name == "npy" and layer.dtype.kind != "f" and (like.format != "npy" or layer.bits):
        return np.dtype(np.float32)
    return layer.dtype


def obstacle(target: Format, like: Picture, scale: int) -> str | None:
    """Why the format cannot hold the result, if it cannot."""
    title, holds = target.title, target.holds.split()
    if len(like.layers) > 1 and "pages" not in holds:
        return f"{title} holds one page and {like.path} has {len(like.layers)}; use .tif"
    for layer in like.layers:
        height, width = layer.height * scale, layer.width * scale
        if max(height, width) > target.max_side or height * width > target.max_pixels:
            advice = "; use .tif" if target.bits else ""
            return f"{width}×{height} pixels are too many for {title}{advice}"
        if BAND in layer.extras and "bands" not in holds:
            return f"{title} cannot hold the {layer.samples} bands of {like.path}; use .tif"
        if layer.colour == "cmyk" and target.name == "npy":
            return f"{title} cannot say that it is CMYK, as {like.path} is; use .tif"
        if like.radar and target.bits and stored_type(target, like, layer) != layer.dtype:
            return f"{title} cannot hold {layer.dtype} radar values; use .tif or .npy"
    return None


def losses(target: Format, like: Picture, layer: Layer) -> list[str]:
    """One line for each thing that the layer has and its result will not."""
    title, holds = target.title, target.holds.split()
    stored = stored_type(target, like, layer)
    notes = []
    if target.bits and stored != layer.dtype:
        clipped = "" if layer.dtype.kind == "u" else ", clipped to black and white"
        notes.append(
            f"{title} cannot hold {layer.dtype}: writing {8 * stored.itemsize} bits{clipped}"
        )
    if layer.palette:
        notes.append("the palette is not kept: the result has colours that are not in it")
    if target.name == "jpeg" and not layer.lossy:
        notes.append("JPEG compression alters the result; .png and .tif do not")
    converted = layer.colour == "cmyk" and "cmyk" not in holds
    if converted:
        notes.append(f"{title} cannot hold CMYK: converting to RGB without a profile")
    # A profile is for one colour space, and WebP stores grey as RGB.
    regrey = layer.grey_as_rgb and target.name == "tiff"
    ungrey = layer.colour == "grey" and not layer.grey_as_rgb and target.name == "webp"
    lost = {
        "alpha": layer.alphas
        and "alpha" not in holds
        and not (layer.channel_axis and "bands" in holds),
        "further alpha channels": len(layer.alphas) > 1 and target.bits and "alpha" in holds,
        "the ICC profile": layer.icc and ("icc" not in holds or converted or regrey or ungrey),
        "EXIF": layer.exif
        and ("exif" not in holds or (target.name == "jpeg" and len(layer.exif) > 65533)),
        "the resolution": layer.resolution and "resolution" not in holds,
        "georeferencing, band names and the no-data mark": layer.geo and "geo" not in holds,
    }
    if names := [name for name, gone in lost.items() if gone]:
        notes.append(f"not kept in {title}: {', '.join(names)}")
    return notes
