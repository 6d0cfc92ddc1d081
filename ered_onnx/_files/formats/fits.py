"""FITS, plain or tile-compressed."""

from collections.abc import Sequence
from typing import BinaryIO

from ered_onnx._files.fits.reader import read
from ered_onnx._files.format import Format
from ered_onnx._files.holds import Holds
from ered_onnx._files.output.samples import Output


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    from ered_onnx._files.fits import writer as fits_writer

    fits_writer.write(file, outputs)


FORMAT = Format(
    "FITS",
    (".fits", ".fit", ".fts"),
    rb"SIMPLE  = +T",
    read,
    write,
    Holds.GREY | Holds.BANDS | Holds.PAGES | Holds.FITS_HEADER,
    write_needs=("astropy", "fits"),
)
