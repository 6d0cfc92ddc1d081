"""Local means and soft thresholds."""

import cv2
import numpy as np

from ered_onnx._types import Array

#: The sides of local means: for a few pixels, for fine detail, for a field and for a district.
NEAR, DETAIL, FIELD, DISTRICT = 5, 15, 29, 49


def ramp(values: Array, ends: tuple[float, float]) -> Array:
    """Return 0 up to the first of `ends`, 1 from the second, and a slope between."""
    return ((values - ends[0]) / (ends[1] - ends[0])).clip(0, 1)


def smooth(values: Array, side: int) -> Array:
    """The mean under a triangular window, which reaches `side` pixels to each side."""
    return cv2.blur(cv2.blur(values, (side, side)), (side, side))


def local_mean(values: Array, side: int) -> Array:
    """The same of the values that are not NaN."""
    known = ~np.isnan(values)
    if known.all():
        return smooth(values, side)
    share = smooth(known.astype(np.float32), side)
    return smooth(np.where(known, values, 0), side) / np.maximum(share, 1e-6)
