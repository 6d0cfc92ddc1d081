"""SGI's images. Pillow reads only 8 bits of their 16."""

import numpy as np

from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._types import Array

_HEADER_BYTES = 512


def read(source: Source) -> list[Frame]:
    from PIL.SgiImagePlugin import SgiImageFile

    from ered_onnx._files.formats import pillow_reader

    image = pillow_reader.checked(SgiImageFile(source.file))
    source.file.seek(0)
    content, pixels = source.file.read(), None
    if content[3] == 2:
        shape = (len(image.getbands()), image.height, image.width)
        if content[2]:
            starts = np.frombuffer(content, ">u4", shape[0] * shape[1], _HEADER_BYTES).tolist()
            planes = np.array([_unpacked(content, start, image.width) for start in starts])
        else:
            planes = np.frombuffer(content, ">u2", int(np.prod(shape)), _HEADER_BYTES)
        pixels = np.moveaxis(planes.reshape(shape), 0, 2)[::-1].astype(np.uint16)
    return [pillow_reader.frame(image, source.radar, pixels)]


def _unpacked(content: bytes, start: int, width: int) -> Array:
    """A row of runs. Each is a count, then that many values if its top bit is set, or else one."""
    row = bytearray()
    while len(row) < 2 * width and (count := content[start + 1] & 0x7F):
        end = start + 2 + 2 * (count if (literal := content[start + 1] & 0x80) else 1)
        row += content[start + 2 : end] * (1 if literal else count)
        start = end
    return np.frombuffer(row, ">u2", width)


_SUFFIXES = (".sgi", ".rgb", ".rgba", ".bw")
FORMAT = Format("SGI", _SUFFIXES, rb"\x01\xda[\0\1][\1\2]\0[\1-\3]", read, to_png=_SUFFIXES)
