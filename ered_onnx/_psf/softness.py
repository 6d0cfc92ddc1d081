"""How wide an image's sharpest edges are.

Smoothing lowers the slope of a sharp edge more than that of a soft one, whatever its contrast
(Zhuo and Sim, 2011). Lines and texture read as sharper than they are, which is the safe side.
"""

import cv2
import numpy as np

from ered_onnx._psf.region import Region, smooth
from ered_onnx._types import Array

_NARROW, _WIDE = 1.0, 2.0
_SOBEL = 1 / 3  # the variance that the difference itself adds
_FAINTEST, _FEWEST = 0.02, 12  # the slope of an edge that counts, and how many are needed


def _slope(plane: Array, width: float) -> Array:
    plane = smooth(plane, width)
    return cv2.magnitude(cv2.Sobel(plane, -1, 1, 0), cv2.Sobel(plane, -1, 0, 1))


def edge_width(region: Region) -> float | None:
    """The Gaussian blur σ of a typical strong edge, in pixels. None if there are too few edges."""
    narrow, wide = (_slope(region.grey, width) for width in (_NARROW, _WIDE))
    peaks = (wide == cv2.dilate(wide, np.ones((5, 5), np.uint8))) & (region.weights(3) == 1)
    peaks[:6] = peaks[-6:] = peaks[:, :6] = peaks[:, -6:] = False
    peaks &= wide > 1.08 * smooth(wide, 12) + _FAINTEST  # a ramp is no edge
    if peaks.sum() < _FEWEST:
        return None
    peaks &= narrow >= np.quantile(narrow[peaks], 0.7)
    ratio = (narrow[peaks] / wide[peaks]).clip(1.005) ** 2
    variance = (_WIDE**2 - ratio * _NARROW**2) / (ratio - 1) - _SOBEL
    return float(np.sqrt(np.median(variance).clip(0)))
