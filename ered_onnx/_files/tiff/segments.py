"""Decoding a TIFF's strips and tiles, and keeping those that will be needed again."""

import struct
import threading
from itertools import product
from typing import Any

import numpy as np

from ered_onnx._files.frames import Reader, SharedFile
from ered_onnx._files.limits import MAX_PIXELS_WHOLE, check_size
from ered_onnx._types import Array

CACHE_BYTES = 256 << 20
_SPARE_BYTES = 16 << 20


class Segments:
    """A cache of decoded strips or tiles, which keeps those in the rows of the latest window."""

    def __init__(self, shared: SharedFile) -> None:
        self._shared = shared
        self._lock = threading.Lock()
        self._kept: dict[tuple[int, int, int], Array] = {}  # by page, row of segments, index
        self._bytes = 0

    def reader(self, page: Any, dtype: np.dtype) -> Reader:
        planes, _, height, width, samples = page.shaped
        tall = page.tilelength if page.is_tiled else min(page.rowsperstrip, height)
        wide = page.tilewidth if page.is_tiled else width
        check_size(tall, wide, MAX_PIXELS_WHOLE)
        down, across = -(-height // tall), -(-width // wide)

        def read(rows: slice, cols: slice) -> Array:
            size = (rows.stop - rows.start, cols.stop - cols.start)
            window = np.zeros((*size, planes, samples), dtype)
            ys = range(rows.start // tall, -(-rows.stop // tall))
            xs = range(cols.start // wide, -(-cols.stop // wide))
            with self._lock:
                self._evict(page, ys)
                for plane, y, x in product(range(planes), ys, xs):
                    segment = self._segment(page, y, (plane * down + y) * across + x)
                    if segment is not None:
                        to_rows, from_rows = _overlap(rows, y * tall, tall)
                        to_cols, from_cols = _overlap(cols, x * wide, wide)
                        window[to_rows, to_cols, plane] = segment[from_rows, from_cols]
            return window.reshape(*size, planes * samples)

        return read

    def whole_page_reader(self, page: Any, rgb: bool) -> Reader:
        """A reader through libtiff, which decodes a page at a time."""
        check_size(page.imagelength, page.imagewidth, MAX_PIXELS_WHOLE)
        key = (page.offset, 0, 0)

        def read(rows: slice, cols: slice) -> Array:
            with self._lock:
                self._evict(page, range(1))
                if key not in self._kept:
                    self._kept[key] = _by_libtiff(self._shared, page, rgb)
                    self._bytes += self._kept[key].nbytes
                return self._kept[key][rows, cols]

        return read

    def _evict(self, page: Any, needed: range) -> None:
        if self._bytes > _SPARE_BYTES:
            for key in [k for k in self._kept if k[0] != page.offset or k[1] not in needed]:
                self._bytes -= self._kept.pop(key).nbytes

    def _segment(self, page: Any, row: int, index: int) -> Array | None:
        key = (page.offset, row, index)
        if key in self._kept:
            return self._kept[key]
        if not page.databytecounts[index]:
            return None
        content = self._shared.read(page.dataoffsets[index], page.databytecounts[index])
        decoded = page.decode(content, index, jpegtables=page.jpegtables)[0][0]
        if self._bytes < CACHE_BYTES:
            self._kept[key] = decoded
            self._bytes += decoded.nbytes
        return decoded


def _by_libtiff(shared: SharedFile, page: Any, rgb: bool) -> Array:
    import imagecodecs

    with shared.mapped() as content:
        # In making RGB, libtiff would apply a part of the orientation.
        if tag := page.tags.get("Orientation"):
            layout = page.parent.byteorder + tag.dataformat[-1]
            struct.pack_into(layout, content, tag.valueoffset, 1)
        pixels = imagecodecs.tiff_decode(content, index=page.index, asrgb=rgb)
    return np.atleast_3d(pixels[..., :3] if rgb else pixels).astype(np.uint8)


def _overlap(window: slice, start: int, length: int) -> tuple[slice, slice]:
    """The intersection of a window and a segment, as a slice into each."""
    low, high = max(window.start, start), min(window.stop, start + length)
    return slice(low - window.start, high - window.start), slice(low - start, high - start)
