"""What `--strength` does to a result, once the solver has made it.

Below 1 the result is mixed with the observation, whose own grain comes back with it. Above 1 a
denoiser is told of more noise, and a deconvolution's edges are steepened.
"""

import numpy as np

from ered_onnx._grid import Grid
from ered_onnx._types import Array

_STEEPER = 1.5  # the amount of the unsharp mask at strength 2
_SMOOTHED = (4.0, 0.7)  # the widths of radar's bilateral filter: in pixels, and in log intensity


def gentler(result: Array, observed: Array, strength: float) -> Array:
    """Return `strength` of the way from the observation to the result, or from 1 up the result."""
    return result if strength >= 1 else observed + strength * (result - observed)


def resized(image: Array, grid: Grid) -> Array:
    """Enlarge an image to its result's grid with Lanczos's filter, which restores nothing."""
    if grid.scale == 1:
        return image
    for axis, length in enumerate(image.shape[:2]):
        places = grid.position(axis, np.arange(length * grid.scale))
        near = np.floor(places).astype(int) + np.arange(-2, 4)[:, None]
        weights = np.sinc(places - near) * np.sinc((places - near) / 3)
        weights = (weights / weights.sum(0)).astype(image.dtype)
        weights = weights.reshape(6, *[1] * axis, -1, *[1] * (image.ndim - 1 - axis))
        taps = zip(near.clip(0, length - 1), weights, strict=True)
        image = np.asarray(sum(image.take(rows, axis) * weight for rows, weight in taps))
    return image


def sharper(result: Array, width: float, strength: float) -> Array:
    """Steepen edges of this width in pixels, by as much as the strength is above 1.

    No pixel passes the values around it, so there are no halos.
    """
    if strength <= 1:
        return result
    import cv2

    result, near = np.ascontiguousarray(result), np.ones((2 * round(width) + 1,) * 2, np.uint8)
    masked = result + _STEEPER * (result - cv2.GaussianBlur(result, (0, 0), width))
    bounded = masked.clip(cv2.erode(result, near), cv2.dilate(result, near))
    return result + (strength - 1) * (bounded - result)


def smoother(logs: Array, strength: float) -> Array:
    """Even out log reflectivity within its edges, by as much as the strength is above 1."""
    if strength <= 1:
        return logs
    import cv2

    logs = np.ascontiguousarray(logs, np.float32)
    return logs + (strength - 1) * (cv2.bilateralFilter(logs, 0, *_SMOOTHED[::-1]) - logs)
