"""PFM, the member of the PNM family that holds floats."""

from ered_onnx._files.format import Format
from ered_onnx._files.formats.pnm import read

FORMAT = Format("PFM", (".pfm",), rb"P[fF]\s+[#\d]", read)
