"""FITS. Pillow ignores the offset of unsigned counts, and all planes but one."""

import math
from dataclasses import replace

import numpy as np

from ered_onnx._files.format import Format
from ered_onnx._files.frames import BAYER_PATTERNS, Frame, SharedFile, Source, shifted_bayer
from ered_onnx._files.limits import check_size
from ered_onnx._types import Array

_BLOCK, _CARD = 2880, 80
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MAX_PLANES = 100_000


def read(source: Source) -> list[Frame]:
    """The planes of the first unit that holds an image, the bottom row last as viewers show it."""
    shared, start, axes = SharedFile(source.file), 0, list[int]()
    while not axes:
        cards, start = _header(shared, start)
        axes = [int(cards[f"NAXIS{i + 1}"]) for i in range(int(cards["NAXIS"]))]
    if len(axes) < 2 or "TABLE" in cards.get("XTENSION", ""):
        raise ValueError("it holds no plain image; unpack a compressed one with funpack")
    width, height, planes = *axes[:2], math.prod(axes[2:])
    check_size(height, width)
    if not 0 < planes <= _MAX_PLANES:
        raise ValueError(f"it has {planes} planes, and the limit is {_MAX_PLANES:,}")
    dtype = np.dtype(_TYPES[int(cards["BITPIX"])])
    size, shape = height * width * dtype.itemsize, (1, height, width, 1)
    more = shared.size - start - planes * size >= _BLOCK
    dropped = ("its FITS header", *(["its further FITS units"] if more else []))
    readers = (shared.raw(start + plane * size, shape, dtype) for plane in range(planes))
    frames = (Frame(height, width, dtype.newbyteorder("="), r, dropped=dropped) for r in readers)
    pattern = cards.get("BAYERPAT", "").strip("' ").upper()
    shift = (int(float(cards.get(f"{axis}BAYROFF", 0))) for axis in "YX")
    bayer = shifted_bayer(pattern, *shift) if pattern in BAYER_PATTERNS and planes == 1 else None
    return [_physical(replace(x, linear=True, bayer=bayer), cards).upright(4) for x in frames]


def _header(shared: SharedFile, start: int) -> tuple[dict[str, str], int]:
    """Parse the header at `start`. Returns its values by keyword, and the offset of its data."""
    cards: dict[str, str] = {}
    while "END" not in cards:
        block, start = shared.read(start, _BLOCK).decode("latin-1"), start + _BLOCK
        for card in (block[i : i + _CARD] for i in range(0, _BLOCK, _CARD)):
            cards[card[:8].strip()] = card[9:].partition("/")[0].strip()
    return cards, start


def _physical(frame: Frame, cards: dict[str, str]) -> Frame:
    gain = float(cards.get("BSCALE", "1").replace("D", "E"))
    offset = float(cards.get("BZERO", "0").replace("D", "E"))
    blank = int(cards["BLANK"]) if "BLANK" in cards and frame.dtype.kind != "f" else None
    if (gain, offset, blank) == (1, 0, None):
        return frame
    unsigned = (gain, offset, blank, frame.dtype) == (1, 32768, None, np.int16)
    dtype = np.dtype(np.uint16 if unsigned else np.float32)

    def read(rows: slice, cols: slice) -> Array:
        stored = frame.read(rows, cols)
        return np.where(stored == blank, np.nan, stored * gain + offset).astype(dtype)

    return replace(frame, dtype=dtype, read=read)


FORMAT = Format("FITS", (".fits", ".fit", ".fts"), rb"SIMPLE  = +T", read)
