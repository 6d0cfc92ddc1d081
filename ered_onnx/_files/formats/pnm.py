"""PBM, PGM, PPM and PFM. Pillow reads only 8 bits of their colours."""

import re
from dataclasses import replace

import numpy as np

from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, SharedFile, Source
from ered_onnx._files.limits import MAX_PIXELS_WHOLE, check_size

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_HEADER = re.compile(rb"P([2356fF])%b(\d+)%b(\d+)%b([-+.\deE]+)\s" % (_GAP, _GAP, _GAP))


def read(source: Source) -> list[Frame]:
    shared = SharedFile(source.file)
    start = shared.read(0, min(shared.size, 1 << 16))
    header = _HEADER.match(start)
    if header is None:
        from PIL.PpmImagePlugin import PpmImageFile

        from ered_onnx._files.formats import pillow_reader

        source.file.seek(0)
        return [pillow_reader.frame(pillow_reader.checked(PpmImageFile(source.file)), source.radar)]
    kind, width, height, last = header[1], int(header[2]), int(header[3]), float(header[4])
    check_size(height, width)
    samples, floats = 3 if kind in b"36F" else 1, kind in b"fF"
    if not floats and not 1 <= last <= 65535:
        raise ValueError(f"its white is {last:g}, not 1 to 65535")
    # The last number is the byte order's sign for floats, and white for integers.
    dtype = np.dtype(("<f4" if last < 0 else ">f4") if floats else ">u2" if last > 255 else "u1")
    native, shape = dtype.newbyteorder("="), (height, width, samples)
    if kind in b"23":
        check_size(height, width, MAX_PIXELS_WHOLE)
        text = re.sub(rb"#[^\r\n]*", b"", shared.read(header.end(), shared.size - header.end()))
        numbers = np.fromstring(text, np.int64, sep=" ")
        if numbers.size != height * width * samples:
            raise ValueError("it is truncated or damaged")
        frame = Frame.of(numbers.clip(0, last).astype(native).reshape(shape))
    else:
        reader = shared.raw(header.end(), (1, *shape), dtype)
        frame = Frame(height, width, native, reader, "rgb" if samples == 3 else "grey")
    if floats:
        return [frame.upright(4)]
    return [replace(frame, maximum=None if last in (255, 65535) else int(last))]


_SUFFIXES = (".pnm", ".pbm", ".pgm", ".ppm")
FORMAT = Format("PNM", _SUFFIXES, rb"P[1-6]\s+[#\d]", read, to_png=_SUFFIXES)
