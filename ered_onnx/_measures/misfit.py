"""How much of an image its supposed blur cannot explain.

Compression, a camera's smooth noise and a wrong kernel all leave power at frequencies that the
kernel would have removed. None of them looks like white noise, yet a solver that is not told of
them amplifies them into ringing.
"""

import math

import numpy as np
from numpy import fft

from ered_onnx._measures.noise import brightness
from ered_onnx._types import Array

_PATCHES = 96
# Ranges of the kernel's power gain in which a solver amplifies.
_BANDS = (1e-4, 1e-3, 4e-3, 1.6e-2, 6e-2)
_ALLOWANCE = 2.0  # how much more power than its ring's average a direction may have
# Lettering and stripes stand out at a few frequencies, so a band is capped at this quantile.
_COMMON = 0.7


def _radius(shape: tuple[int, ...]) -> Array:
    return np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))


def _through(window: Array, power: Array, grid: tuple[int, int]) -> Array:
    """A power spectrum on `grid`, as it shows in a windowed patch."""
    overlap = fft.irfft2(abs(fft.rfft2(window, grid)) ** 2, grid)
    seen = fft.rfft2(fft.irfft2(power, grid) * overlap).real
    return seen[:: grid[0] // window.shape[0], :: grid[1] // window.shape[1]]


def estimate_misfit(patches: Array, kernel: Array) -> float:
    """The level of white noise that would be as harmful, in the units of `patches`."""
    if len(patches) == 0 or min(patches.shape[1:3]) < 32:
        return 0.0
    planes = brightness(patches[:_PATCHES].astype(np.float64))
    shape = planes.shape[1:]
    window = np.outer(*(np.hanning(side + 2)[1:-1] for side in shape))
    planes -= (planes * window).sum((1, 2), keepdims=True) / window.sum()
    window /= np.linalg.norm(window)
    spectra = abs(fft.rfft2(planes * window)) ** 2
    # Each patch counts by the inverse of its power, so that a few strong edges do not decide.
    radius = _radius(shape)
    weights = 1 / (spectra[:, (radius > 0.04) & (radius < 0.15)].mean(1) + 1e-30)
    power = np.average(spectra, 0, np.minimum(weights, np.median(weights)))

    # A scene's power falls about as 1/f², and is taken to fall at least as 1/f.
    rows, cols = (n * (2 + k // n) for n, k in zip(shape, kernel.shape, strict=True))
    scene = 1 / (_radius((rows, cols)) ** 2 + 0.01**2)
    blurred = _through(window, scene * abs(fft.rfft2(kernel, (rows, cols))) ** 2, (rows, cols))
    gain = blurred / _through(window, scene, (rows, cols))
    rings = np.maximum(radius * 32, 1).astype(int) - 1
    expected = blurred * radius
    levels = np.bincount(rings.ravel(), power.ravel()) / np.bincount(
        rings.ravel(), expected.ravel()
    )
    excess = power - _ALLOWANCE * np.minimum.accumulate(levels)[rings] * expected

    bands = np.digitize(gain, _BANDS)
    parts = [excess[bands == number] for number in range(1, len(_BANDS))]
    means = [np.minimum(x, np.quantile(x, _COMMON)).mean() for x in parts if len(x) >= 24]
    return math.sqrt(max([0, *means]))
