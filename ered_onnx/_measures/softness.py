"""How much of an image lies in detail that half its size cannot hold."""

import math

import numpy as np
from numpy import fft

from ered_onnx._types import Array

_MOST_PATCHES, _LEAST_SIDE = 128, 16
_FINE = (0.18, 0.35)  # cycles a pixel, on the axis with more of them
_FLOOR = 0.01  # of the noise's power, below which detail cannot be measured


def fine_detail(patches: Array, kernel: Array, scale: int, noise: float) -> float:
    """Return the power of an image's fine detail in dB, or infinity if it cannot be measured.

    `patches` are N×h×w[×3] with white at 1, and `noise` is their standard deviation. A deblurring
    has only what the blur let through, so that is set against the noise. An upscaling must infer
    finer detail than it has, so there it is the scene's own finest that counts, before the blur.
    """
    if not len(patches) or min(patches.shape[1:3]) < _LEAST_SIDE or not noise:
        return math.inf
    planes = patches[:_MOST_PATCHES].reshape(-1, *patches.shape[1:3], patches[0, 0, 0].size)
    grey, (count, rows, cols, channels) = planes.mean(3), planes.shape
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in (rows, cols))).astype(grey.dtype)
    spectra = fft.rfft2((grey - grey.mean((1, 2), keepdims=True)) * taper)
    variance = noise**2 / channels
    excess = (abs(spectra) ** 2).mean(0) / (taper**2).sum() - variance
    down, across = fft.fftfreq(rows), fft.rfftfreq(cols)
    frequencies = np.maximum(abs(down)[:, None], across) / min(scale, 2)
    band = (frequencies > _FINE[0]) & (frequencies < _FINE[1])
    if scale == 1:
        return 10 * math.log10(max(float(excess[band].mean()) / variance, _FLOOR))
    waves = (
        np.exp(-2j * np.pi * np.outer(axis / scale, np.arange(side)))
        for axis, side in zip((down, across), kernel.shape, strict=True)
    )
    passed = (abs(next(waves) @ kernel @ next(waves).T) ** 2)[band]
    # A least-squares fit, which counts as at least twice its standard error.
    fit = max(float(excess[band] @ passed), 2 * variance * math.sqrt(passed @ passed / count))
    return 10 * math.log10(fit / (passed @ passed))
