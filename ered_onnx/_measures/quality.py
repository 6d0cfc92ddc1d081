"""PSNR and SSIM."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._types import Array
from ered_onnx.errors import InputError

_WINDOW, _WIDTH = 11, 1.5


def _normalised(values: ArrayLike, peak: float | None) -> Array:
    array = np.asanyarray(values)
    if array.dtype.kind not in "buif":
        raise InputError(f"cannot score {array.dtype}: it must hold real numbers")
    if peak is None and array.dtype.kind in "ui" and array.dtype.itemsize < 8:
        return np.ma.filled(array / np.iinfo(array.dtype).max, np.nan)
    return np.ma.filled(array / (peak or 1.0), np.nan)


def _pair(image: ArrayLike, reference: ArrayLike, peak: float | None) -> tuple[Array, Array, Array]:
    """Return an image and its reference with white at 1, and where the reference is known."""
    if peak is not None and not 0 < peak < math.inf:
        raise InputError(f"the peak must be a number above 0, not {peak}")
    x, y = _normalised(image, peak), _normalised(reference, peak)
    known = ~np.isnan(y)
    if x.shape != y.shape or not known.any():
        raise InputError(f"cannot compare the shapes {x.shape} and {y.shape}")
    if peak is None and np.asarray(reference).dtype.kind == "i" and y[known].min() < 0:
        return x, y, known  # signed data has no black to clip at
    if (abs(y - 0.5) > 1).sum() > known.sum() / 2:
        raise InputError(f"the reference is mostly outside 0 to {peak or 1:g}: give its peak")
    return x.clip(0, 1), y.clip(0, 1), known


def decibels(mean_squared_error: float) -> float:
    return -10 * math.log10(mean_squared_error) if mean_squared_error else math.inf


def psnr(picture: ArrayLike, reference: ArrayLike, peak: float | None = None) -> float:
    """The peak signal-to-noise ratio in dB, with both images clipped to [0, `peak`].

    Parameters
    ----------
    picture, reference : array_like
        The image and its truth. Pixels that are NaN or masked in the reference do not count.
    peak : float, optional
        White. By default each image has that of its type, which is 1 for floats.

    Examples
    --------
    >>> import numpy as np, ered_onnx
    >>> round(ered_onnx.psnr(np.full((8, 8), 0.6), np.full((8, 8), 0.5)), 3)
    20.0
    """
    x, y, known = _pair(picture, reference, peak)
    return decibels(float(np.mean((x - y)[known] ** 2, dtype=np.float64)))


def similarity(image: Array, reference: Array) -> Array:
    """Return SSIM wherever its whole window fits, which is nowhere in a smaller image."""
    import cv2

    def local_mean(values: Array) -> Array:
        rim = _WINDOW // 2
        return cv2.GaussianBlur(values, (_WINDOW, _WINDOW), _WIDTH)[rim:-rim, rim:-rim]

    x, y = (np.ascontiguousarray(values, np.float64) for values in (image, reference))
    mean_x, mean_y = local_mean(x), local_mean(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    covariance, variances = local_mean(x * y) - product, local_mean(x * x + y * y) - squares
    c1, c2 = 0.01**2, 0.03**2
    return (2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))


def ssim(picture: ArrayLike, reference: ArrayLike, peak: float | None = None) -> float:
    """Structural similarity (Wang et al., 2004), with their 11×11 Gaussian window.

    Parameters
    ----------
    picture, reference : array_like
        The image and its truth, of at least 11×11 pixels.
    peak : float, optional
        White, as for `psnr`.

    Examples
    --------
    >>> import numpy as np, ered_onnx
    >>> round(ered_onnx.ssim(np.eye(16), np.eye(16)), 6)
    1.0
    """
    x, y, known = _pair(picture, reference, peak)
    local = similarity(x, y)
    if not known.all():
        local = local[~np.isnan(similarity(y, y))]
    if not local.size:
        raise InputError(f"SSIM needs at least {_WINDOW}×{_WINDOW} pixels")
    return float(local.mean())
