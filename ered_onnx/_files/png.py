"""The parts of PNG that Pillow lacks: 16-bit colour, and passing chunks on."""

import struct
import zlib
from collections.abc import Sequence
from typing import BinaryIO

from ered_onnx._files import exif
from ered_onnx._files.layers import INCH, NO_UNIT
from ered_onnx._files.results import Result
from ered_onnx._types import Array

_HEADER_END = 33
_PORTABLE = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")
# Text that may hold an orientation, which would turn the upright result again.
_STALE = (b"XML:com.adobe.xmp", b"Raw profile type", b"exif")


def depth(content: bytes) -> int:
    return content[24]


def decode(content: bytes) -> Array:
    import imagecodecs

    return imagecodecs.png_decode(content)


def portable_chunks(content: bytes) -> tuple[bytes, ...]:
    """The colour and text chunks, whole, which stay true of a restored picture."""
    chunks, start = [], _HEADER_END
    while start + 12 <= len(content):
        size, name = struct.unpack_from(">I4s", content, start)
        if name == b"IEND":
            break
        if name in _PORTABLE and not content.startswith(_STALE, start + 8):
            chunks.append(content[start : start + size + 12])
        start += size + 12
    return tuple(chunks)


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def write(file: BinaryIO, results: Sequence[Result]) -> None:
    import imagecodecs

    (result,) = results
    layer = result.layer
    pixels = result.whole(alpha=True, cmyk=False)
    encoded = memoryview(imagecodecs.png_encode(pixels, level=4))
    chunks = list(layer.png_chunks)
    if layer.icc and layer.colour != "cmyk":
        chunks.append(_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(layer.icc)))
    if result.resolution:
        *dots, unit = result.resolution
        per_metre = 1 if unit == NO_UNIT else 1 / 0.0254 if unit == INCH else 100
        across, down = (min(max(round(x * per_metre), 1), 2**31 - 1) for x in dots)
        chunks.append(_chunk(b"pHYs", struct.pack(">IIB", across, down, unit != NO_UNIT)))
    if block := exif.updated(result):
        chunks.append(_chunk(b"eXIf", block.removeprefix(exif.PREFIX)))
    file.writelines([encoded[:_HEADER_END], *chunks, encoded[_HEADER_END:]])
