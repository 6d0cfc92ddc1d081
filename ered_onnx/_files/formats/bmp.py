"""BMP, through Pillow."""

import struct
from collections.abc import Sequence
from typing import BinaryIO

from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.holds import Holds
from ered_onnx._files.output.samples import Output


def read(source: Source) -> list[Frame]:
    from PIL.BmpImagePlugin import BmpImageFile

    from ered_onnx._files.formats import pillow_reader

    return [pillow_reader.frame(pillow_reader.checked(BmpImageFile(source.file)), source.radar)]


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    from ered_onnx._files.formats import pillow_writer

    (output,) = outputs
    content = pillow_writer.encode(output, "BMP", pillow_writer.dpi(output, 2**25))
    file.write(_declare_alpha(content) if output.frame.alphas else content)


def _declare_alpha(bmp: bytes) -> bytes:
    """Swap Pillow's header, under which readers ignore the fourth byte, for a version 4 one."""
    masks = struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
    header = bytearray(bmp[:54] + masks)
    struct.pack_into("<I4xII", header, 2, len(bmp) + len(masks), len(header), len(header) - 14)
    struct.pack_into("<I", header, 30, 3)  # BI_BITFIELDS
    return bytes(header) + bmp[54:]


_HOLDS = Holds.GREY | Holds.GREY_AS_RGB | Holds.ALPHA | Holds.RESOLUTION
FORMAT = Format("BMP", (".bmp",), rb"(?s)BM.{13}\x00{3}", read, write, _HOLDS, bits=8)
