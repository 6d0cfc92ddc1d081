"""The dates of a series, read as one image with a channel for each date."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ered_onnx._types import Array, Windowed


@dataclass(frozen=True)
class Stack:
    """H×W×dates. In a window's memory each date is contiguous, since solvers take one at a time."""

    dates: Sequence[Windowed]

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.dates[0].shape, len(self.dates)

    def __getitem__(self, window: tuple[slice, slice], /) -> Array:
        return np.moveaxis(np.stack([date[window] for date in self.dates]), 0, 2)
