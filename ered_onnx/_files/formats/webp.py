"""WebP, through Pillow."""

import struct
from collections.abc import Sequence
from typing import BinaryIO

from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.holds import Holds
from ered_onnx._files.output.samples import Output


def read(source: Source) -> list[Frame]:
    from PIL.WebPImagePlugin import WebPImageFile

    from ered_onnx._files.formats import pillow_reader

    lossy = _is_lossy(source.file)
    source.file.seek(0)
    image = pillow_reader.checked(WebPImageFile(source.file))
    return [pillow_reader.frame(image, source.radar, lossy=lossy)]


def _is_lossy(file: BinaryIO) -> bool:
    file.seek(12)
    while len(head := file.read(8)) == 8:
        name, size = struct.unpack("<4sI", head)
        if name == b"VP8 ":
            return True
        file.seek(size + size % 2, 1)
    return False


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    from ered_onnx._files.formats import pillow_writer
    from ered_onnx._files.metadata import exif, xmp

    (output,) = outputs
    # Without `exact`, the colours under transparent pixels are thrown away.
    options = {"lossless": True, "exact": True, "quality": 25, "method": 2}
    block = exif.updated(output, with_resolution=True) or b""
    metadata = {"exif": block, "xmp": xmp.updated(output) or b""}
    file.write(pillow_writer.encode(output, "WebP", {**options, **metadata}))


FORMAT = Format(
    "WebP",
    (".webp",),
    rb"(?s)RIFF....WEBP",
    read,
    write,
    Holds.GREY_AS_RGB | Holds.ALPHA | Holds.ICC | Holds.EXIF | Holds.XMP | Holds.RESOLUTION,
    bits=8,
    max_side=16383,
)
