"""Gzipped FITS. It also lists the suffix of tile-compressed files, which begin as plain ones do."""

from ered_onnx._files.fits.reader import read_gzipped
from ered_onnx._files.format import Format

_SUFFIXES = (".fits.gz", ".fit.gz", ".fts.gz", ".fz")
FORMAT = Format("compressed FITS", _SUFFIXES, rb"\x1f\x8b\x08", read_gzipped, written_as=".fits")
