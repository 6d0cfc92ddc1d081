"""PNG. Pillow lacks 16-bit colour, and does not pass chunks on."""

import struct
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import BinaryIO

import numpy as np

from ered_onnx._files.format import Format
from ered_onnx._files.frames import INCH, NO_UNIT, Frame, Source
from ered_onnx._files.holds import Holds
from ered_onnx._files.metadata.png_chunks import HEADER_END, XMP, chunk, portable
from ered_onnx._files.output.samples import Output
from ered_onnx._types import Array

_DEPTH = 24


def read(source: Source) -> list[Frame]:
    from PIL.PngImagePlugin import PngImageFile

    from ered_onnx._files.formats import pillow_reader

    image = pillow_reader.checked(PngImageFile(source.file))
    image.load()
    source.file.seek(0)
    content, pixels = source.file.read(), None
    # Where the data ends early, Pillow leaves the remaining rows at zero, and libpng fails.
    last_row = image.crop((0, image.height - 1, image.width, image.height)).tobytes()
    if content[_DEPTH] == 16 or not any(last_row):
        import imagecodecs

        pixels = imagecodecs.png_decode(content)
    frame = pillow_reader.frame(image, source.radar, pixels if content[_DEPTH] == 16 else None)
    chunks, others = portable(content)
    dropped = ("the EXIF or XMP in its text",) if others else ()
    return [replace(frame, png_chunks=chunks, dropped=dropped)]


def _encoded(pixels: Array) -> bytes:
    """Run lengths alone serve a photograph as well as a search for repeats, in a third of the time.

    Text and graphics need the search, so a sample of rows decides.
    """
    from imagecodecs import PNG, png_encode

    thorough = partial(png_encode, level=4)
    quick = partial(thorough, strategy=PNG.STRATEGY.RLE, filter=PNG.FILTER.PAETH)
    sample = pixels[np.arange(len(pixels)) % 256 < 8]
    return bytes((quick if len(quick(sample)) < 1.1 * len(thorough(sample)) else thorough)(pixels))


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    from ered_onnx._files.metadata import exif, xmp

    (output,) = outputs
    encoded = memoryview(_encoded(output.whole()))
    chunks = list(output.frame.png_chunks)
    if output.icc:
        chunks.append(chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(output.icc)))
    if output.resolution:
        *dots, unit = output.resolution
        per_metre = 1 if unit == NO_UNIT else 1 / 0.0254 if unit == INCH else 100
        across, down = (min(max(round(x * per_metre), 1), 2**31 - 1) for x in dots)
        chunks.append(chunk(b"pHYs", struct.pack(">IIB", across, down, unit != NO_UNIT)))
    if block := exif.updated(output):
        chunks.append(chunk(b"eXIf", block.removeprefix(exif.PREFIX)))
    if packet := xmp.updated(output):
        chunks.append(chunk(b"iTXt", XMP + bytes(4) + packet))
    file.writelines([encoded[:HEADER_END], *chunks, encoded[HEADER_END:]])


_HOLDS = Holds.GREY | Holds.GREY_AS_RGB | Holds.ALPHA | Holds.ICC | Holds.EXIF | Holds.RESOLUTION
_HOLDS |= Holds.XMP | Holds.PNG_CHUNKS
FORMAT = Format("PNG", (".png",), rb"\x89PNG", read, write, _HOLDS, bits=16)
