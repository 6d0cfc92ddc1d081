"""Local means under a triangular window, which reaches `side` pixels to each side."""

import cv2
import numpy as np

from ered_onnx._types import Array

#: The sides for a few pixels, for fine detail, for a field and for a district.
NEAR, DETAIL, FIELD, DISTRICT = 5, 15, 29, 49


def smooth(values: Array, side: int) -> Array:
    return cv2.blur(cv2.blur(values, (side, side)), (side, side))


def local_mean(values: Array, side: int) -> Array:
    """The same of the values that are not NaN."""
    known = ~np.isnan(values)
    if known.all():
        return smooth(values, side)
    share = smooth(known.astype(np.float32), side)
    return smooth(np.where(known, values, 0), side) / np.maximum(share, 1e-6)
