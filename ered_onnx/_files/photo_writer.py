"""Writing JPEG, WebP and BMP through Pillow."""

import struct
from collections.abc import Sequence
from io import BytesIO
from typing import Any, BinaryIO

from PIL import Image

from ered_onnx._files import exif
from ered_onnx._files.layers import INCH, NO_UNIT
from ered_onnx._files.results import Result

_JPEG_EXIF_BYTES = 65533
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


def write(file: BinaryIO, results: Sequence[Result]) -> None:
    (result,) = results
    layer, jpeg = result.layer, result.format == "jpeg"
    pixels = result.whole(alpha=not jpeg, cmyk=jpeg)
    mode = "CMYK" if jpeg and layer.colour == "cmyk" else _MODES[pixels.shape[2]]
    image = Image.frombytes(mode, (result.width, result.height), pixels.data)
    if mode == "LA":
        image = image.convert("RGBA")

    options: dict[str, Any] = {"exif": exif.updated(result) or b""}
    if layer.icc and (jpeg or layer.colour == "rgb" or layer.grey_as_rgb):
        options["icc_profile"] = layer.icc
    if result.resolution and result.resolution[2] != NO_UNIT:
        *dots, unit = result.resolution
        dpi = tuple(x if unit == INCH else x * 2.54 for x in dots)
        if max(dpi) < (2**16 - 1 if jpeg else 2**25):
            options["dpi"] = dpi
    if jpeg:
        options |= {"quality": 95, "subsampling": "4:4:4"}
        if len(options["exif"]) > _JPEG_EXIF_BYTES:
            del options["exif"]
    elif result.format == "webp":
        # Without `exact`, the colours under transparent pixels are thrown away.
        options |= {"lossless": True, "exact": True, "quality": 25, "method": 2}

    # In memory, because Pillow's encoders do not notice a short write to a full disk.
    encoded = BytesIO()
    image.save(encoded, result.format, **options)
    content = encoded.getvalue()
    file.write(
        _declare_alpha(content) if (result.format, image.mode) == ("bmp", "RGBA") else content
    )


def _declare_alpha(bmp: bytes) -> bytes:
    """Swap Pillow's header, under which readers ignore the fourth byte, for a version 4 one."""
    masks = struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
    header = bytearray(bmp[:54] + masks)
    struct.pack_into("<I4xII", header, 2, len(bmp) + len(masks), len(header), len(header) - 14)
    struct.pack_into("<I", header, 30, 3)  # BI_BITFIELDS
    return bytes(header) + bmp[54:]
