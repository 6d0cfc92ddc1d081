"""Small smoothing filters on C×H×W planes."""

import numpy as np

from ered_onnx._types import Array


def smoothed(planes: Array, passes: int = 1) -> Array:
    """A binomial filter, whose variance is half a square pixel for each pass."""
    for _ in range(passes):
        padded = np.pad(planes, [(0, 0), (1, 1), (1, 1)], mode="edge")
        pairs = padded[:, 1:] + padded[:, :-1]
        pairs = pairs[:, 1:] + pairs[:, :-1]
        pairs = pairs[..., 1:] + pairs[..., :-1]
        planes = (pairs[..., 1:] + pairs[..., :-1]) / 16
    return planes
