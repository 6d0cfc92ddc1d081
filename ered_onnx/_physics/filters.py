"""Small smoothing filters on C×H×W planes, and a quick power."""

import numpy as np

from ered_onnx._types import Array

_BINOMIAL = np.array([0.25, 0.5, 0.25])


def smoothed(planes: Array, passes: int = 1) -> Array:
    """A binomial filter, whose variance is half a square pixel for each pass."""
    import cv2

    result = np.array(planes, np.result_type(planes, np.float32), order="C")
    for plane in result:
        for _ in range(passes):
            cv2.sepFilter2D(plane, -1, _BINOMIAL, _BINOMIAL, plane, borderType=cv2.BORDER_REPLICATE)
    return result


def raised(base: Array, exponent: float) -> Array:
    """`base ** exponent` for positive floats. Without AVX-512, NumPy's takes six times as long."""
    import cv2

    return cv2.pow(base.reshape(1, -1), exponent).reshape(base.shape) if base.size else base
