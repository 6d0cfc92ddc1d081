"""TIFF, BigTIFF and GeoTIFF."""

from collections.abc import Sequence
from typing import BinaryIO

from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.holds import Holds
from ered_onnx._files.output.samples import Output


def read(source: Source) -> list[Frame]:
    from ered_onnx._files.tiff import reader as tiff_reader

    return tiff_reader.read(source)


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    from ered_onnx._files.tiff import writer as tiff_writer

    tiff_writer.write(file, outputs)


_HOLDS = ~(
    Holds.GREY_AS_RGB | Holds.PNG_CHUNKS | Holds.VALUES | Holds.FITS_HEADER | Holds.SNAP_PRODUCT
)
FORMAT = Format("TIFF", (".tif", ".tiff"), rb"II[*+]\x00|MM\x00[*+]", read, write, _HOLDS)
