"""Where the pixels of an observation lie among those of its result."""

from dataclasses import dataclass

import numpy as np

from ered_onnx._types import Array


@dataclass(frozen=True)
class Grid:
    """Observed pixel i is centred on the result's pixel `scale` · i + `offset`, on each axis."""

    scale: int = 1
    #: Down and across. An ordinary enlargement has (scale − 1) / 2.
    offset: tuple[float, float] = (0.0, 0.0)
    #: Whether each observed pixel is only repeated, so that alpha must be too.
    blocky: bool = False

    @classmethod
    def enlarged(cls, scale: int) -> "Grid":
        """The grid whose result has the same outline as the observation."""
        return cls(scale, ((scale - 1) / 2, (scale - 1) / 2))

    def position(self, axis: int, pixels: Array) -> Array:
        """Where the centres of these pixels of the result lie, in observed pixels."""
        return (pixels - self.offset[axis]) / self.scale

    def nearest(self, axis: int, pixels: Array, length: int) -> Array:
        """The observed pixel, of `length`, that covers each of these pixels of the result."""
        return np.floor(self.position(axis, pixels) + 0.5).astype(int).clip(0, length - 1)

    def enlarge(self, values: Array) -> Array:
        """Repeat pixels to the result's size: each takes the observed one that covers it."""
        if self.scale == 1:
            return values
        for axis, length in enumerate(values.shape[:2]):
            values = values.take(self.nearest(axis, np.arange(length * self.scale), length), axis)
        return values
