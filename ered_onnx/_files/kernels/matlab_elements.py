"""A check of the structure of MATLAB's versions 5 to 7. SciPy trusts it, and crashes on damage."""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

_HEADER_BYTES = 128
_MAX_BYTES = 1 << 30
_MAX_CELLS = 1 << 24
# The types of element, and the classes of array.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800


def check(content: bytes) -> None:
    order = "<" if content[126:128] == b"IM" else ">"
    for kind, body in _elements(memoryview(content)[_HEADER_BYTES:], order, padded=False):
        if kind == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(body, _MAX_BYTES)
            if len(inflated) == _MAX_BYTES:
                raise ValueError("it is too large to be a kernel")
            kind, body = next(_elements(memoryview(inflated), order))
        _expect(kind == _MATRIX)
        _check_matrix(body, order)


def _expect(condition: bool) -> None:
    if not condition:
        raise ValueError("it is truncated or damaged")


def _elements(
    content: memoryview, order: str, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    while content:
        _expect(len(content) >= 8)
        kind, size = struct.unpack_from(order + "II", content)
        if kind >> 16:
            # Up to four bytes share the tag with their count.
            yield kind & 0xFFFF, content[4:8][: kind >> 16]
            size = 0
        else:
            _expect(8 + size <= len(content))
            yield kind, content[8 : 8 + size]
        content = content[8 + size + (-size % 8 if padded else 0) :]


def _check_matrix(content: memoryview, order: str) -> None:
    if not content:
        return
    parts = list(_elements(content, order))
    matrices = [body for kind, body in parts if kind == _MATRIX]
    plain = [body for kind, body in parts if kind in _PLAIN]
    # Flags, dimensions and a name come first, and the matrices inside it last.
    _expect(len(plain) >= 3 and len(plain[0]) == 8)
    _expect(all(kind == _MATRIX for kind, _ in parts[len(plain) :]))
    flags = struct.unpack_from(order + "I", plain[0])[0]
    array, imaginary = flags & 0xFF, bool(flags & _COMPLEX)
    if array in (_FUNCTION, _OPAQUE):
        _expect((len(plain), len(matrices)) == (3 + (array == _OPAQUE), 1))
    else:
        sides = np.frombuffer(plain[1], order + "i4").tolist()
        count = math.prod(sides)
        _expect(len(sides) > 1 and min(sides) >= 0 and (array > _CHAR or count <= _MAX_CELLS))
        if array == _CELL:
            expected = 3, count
        elif array in (_STRUCT, _OBJECT):
            length = struct.unpack(order + "i", plain[-2])[0]
            expected = 5 + (array == _OBJECT), count * (len(plain[-1]) // max(length, 1))
        else:
            expected = (6 if array == _SPARSE else 4) + (imaginary and array != _CHAR), 0
        _expect((len(plain), len(matrices)) == expected)
    for matrix in matrices:
        _check_matrix(matrix, order)
