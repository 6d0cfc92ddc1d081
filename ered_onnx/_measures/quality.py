"""PSNR and SSIM."""

import math

import numpy as np

from ered_onnx._types import Array
from ered_onnx.errors import InputError

_WINDOW, _WIDTH = 11, 1.5


def _pair(picture: Array, reference: Array, peak: float) -> tuple[Array, Array]:
    picture, reference = np.asarray(picture), np.asarray(reference)
    if picture.shape != reference.shape or not picture.size:
        raise InputError(f"cannot compare the shapes {picture.shape} and {reference.shape}")
    return np.clip(picture / peak, 0, 1), np.clip(reference / peak, 0, 1)


def decibels(mean_squared_error: float) -> float:
    return -10 * math.log10(mean_squared_error) if mean_squared_error else math.inf


def psnr(picture: Array, reference: Array, peak: float = 1.0) -> float:
    """The peak signal-to-noise ratio in dB, with both pictures clipped to [0, `peak`]."""
    picture, reference = _pair(picture, reference, peak)
    return decibels(float(np.mean((picture - reference) ** 2, dtype=np.float64)))


def similarity(picture: Array, reference: Array) -> Array:
    """SSIM at each place where the whole window fits. It is empty for a smaller picture."""
    import cv2

    def local_mean(values: Array) -> Array:
        rim = _WINDOW // 2
        return cv2.GaussianBlur(values, (_WINDOW, _WINDOW), _WIDTH)[rim:-rim, rim:-rim]

    x, y = (np.ascontiguousarray(values, np.float64) for values in (picture, reference))
    mean_x, mean_y = local_mean(x), local_mean(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    covariance, variances = local_mean(x * y) - product, local_mean(x * x + y * y) - squares
    c1, c2 = 0.01**2, 0.03**2
    return (2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))


def ssim(picture: Array, reference: Array, peak: float = 1.0) -> float:
    """Structural similarity (Wang et al., 2004), with their 11×11 Gaussian window."""
    local = similarity(*_pair(picture, reference, peak))
    if not local.size:
        raise InputError(f"SSIM needs at least {_WINDOW}×{_WINDOW} pixels")
    return float(local.mean())
