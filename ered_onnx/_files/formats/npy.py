"""NumPy's .npy, read and written by rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from ered_onnx._files.format import Format
from ered_onnx._files.frames import ALPHA, BAND, Frame, SharedFile, Source
from ered_onnx._files.holds import Holds
from ered_onnx._files.limits import check_size
from ered_onnx._files.output.samples import Output

_MAX_BANDS = 16


def read(source: Source) -> list[Frame]:
    file, radar = source.file, source.radar
    shared = SharedFile(file)
    first = npy_format.read_magic(file) == (1, 0)
    header = npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0
    shape, fortran, dtype = header(file)
    if dtype.kind not in "buifc":
        raise ValueError(f"it holds {dtype}, not numbers")
    samples = shape[2] if len(shape) == 3 else 1
    if len(shape) not in (2, 3) or samples not in (
        range(1, _MAX_BANDS + 1) if radar else (1, 3, 4)
    ):
        expected = "H×W or H×W×bands" if radar else "H×W or H×W×3"
        raise ValueError(f"its shape is {shape}, and an image is {expected}")
    height, width = shape[:2]
    check_size(height, width)
    maximum = 1 if dtype.kind == "b" else None
    dtype = np.dtype(np.uint8) if maximum else dtype
    native = dtype.newbyteorder("=")
    if fortran:
        reader = shared.raw(file.tell(), (samples, width, height, 1), dtype)
        frame = Frame(width, height, native, reader).upright(5)
    else:
        reader = shared.raw(file.tell(), (1, height, width, samples), dtype)
        frame = Frame(height, width, native, reader)
    frame = replace(frame, maximum=maximum, is_array=True, channel_axis=len(shape) == 3)
    if radar or samples == 1:
        return [replace(frame, extras=(BAND,) * (samples - 1))]
    return [replace(frame, colour="rgb", extras=(ALPHA,) * (samples - 3))]


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    (output,) = outputs
    frame = output.frame
    # Only arrays have a fourth channel that is known to be alpha when they are read again.
    kept = [i for i in range(frame.samples) if frame.channel_axis or i not in frame.alphas]
    channels = (len(kept),) if frame.channel_axis or len(kept) > 1 else ()
    header = {
        "descr": npy_format.dtype_to_descr(output.dtype),
        "fortran_order": False,
        "shape": (output.height, output.width, *channels),
    }
    npy_format.write_array_header_1_0(file, header)
    for strip in output.interleaved():
        file.write((strip if len(kept) == frame.samples else strip.take(kept, 2)).tobytes())


FORMAT = Format(".npy", (".npy",), rb"\x93NUMPY", read, write, Holds.BANDS | Holds.VALUES)
