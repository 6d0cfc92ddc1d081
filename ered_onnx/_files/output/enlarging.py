"""Resampling nodata masks and alpha from the input's pixel grid to the result's."""

from dataclasses import dataclass

import numpy as np

from ered_onnx._grid import Grid
from ered_onnx._types import Array


@dataclass(frozen=True)
class ResultRows:
    """Rows `top` to `bottom` of a result. `size` is the input's height and width."""

    grid: Grid
    size: tuple[int, int]
    top: int
    bottom: int

    @property
    def source(self) -> tuple[slice, slice]:
        """The window of the input that `nearest` and `bilinear` resample."""
        ends = self._position(0)[[0, -1]]
        return slice(int(ends[0]), int(np.ceil(ends[1])) + 1), slice(0, self.size[1])

    def nearest(self, window: Array) -> Array:
        if self.grid == Grid():
            return window
        rows, cols = (self.grid.nearest(a, self._pixels(a), self.size[a]) for a in (0, 1))
        return window.take(rows - self.source[0].start, 0).take(cols, 1)

    def bilinear(self, window: Array) -> Array:
        if self.grid == Grid() or self.grid.blocky:
            return self.nearest(window)
        for axis, start in enumerate((self.source[0].start, 0)):
            position = self._position(axis) - start
            low, high = (window.take(f(position).astype(int), axis) for f in (np.floor, np.ceil))
            share = (position % 1).reshape(-1, *[1] * (window.ndim - 1 - axis))
            window = low * (1 - share) + high * share
        return window

    def _pixels(self, axis: int) -> Array:
        if axis == 0:
            return np.arange(self.top, self.bottom)
        return np.arange(self.size[1] * self.grid.scale)

    def _position(self, axis: int) -> Array:
        return self.grid.position(axis, self._pixels(axis)).clip(0, self.size[axis] - 1)
