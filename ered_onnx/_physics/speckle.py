"""Radar speckle: its units, its statistics and the Gamma likelihood in the log domain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ered_onnx._arrays import NUMPY, Arrays, Tensor
from ered_onnx._types import Array

# A denoiser for images sees 0.5 + LOG_GAIN · (log intensity − its median): 35 dB fill [0, 1].
LOG_GAIN = 1 / 8
_SHIFT = 8  # from this argument on, the series of ψ and ψ′ below are exact in single precision
_NEWTON_STEPS = 10


def to_intensity(values: Array, units: str) -> Array:
    values = values.astype(np.float64)
    if units == "db":
        with np.errstate(over="ignore"):
            return 10 ** (values / 10)
    return values * abs(values) if units == "amplitude" else values


def to_amplitude(values: Array, units: str) -> Array:
    return np.sqrt(to_intensity(values, units).clip(0))


def from_intensity(intensity: Array, units: str) -> Array:
    if units == "db":
        with np.errstate(divide="ignore"):
            return 10 * np.log10(intensity)
    return np.copysign(np.sqrt(abs(intensity)), intensity) if units == "amplitude" else intensity


def log_bias(looks: Tensor, xp: Arrays = NUMPY) -> Tensor:
    """The mean of log speckle, ψ(L) − log L."""
    near, far = sum(1 / (looks + k) for k in range(_SHIFT)), 1 / (looks + _SHIFT)
    return xp.log(1 + _SHIFT / looks) - far * (1 / 2 + far * (1 / 12 - far * far / 120)) - near


def log_deviation(looks: Tensor) -> Tensor:
    """The standard deviation of log speckle, √ψ′(L)."""
    near, far = sum((looks + k) ** -2 for k in range(_SHIFT)), 1 / (looks + _SHIFT)
    return (far * (1 + far * (1 / 2 + far * (1 / 6 - far * far / 30))) + near) ** 0.5


def log_threshold(looks: Tensor, false_alarms: float, xp: Arrays = NUMPY) -> Tensor:
    """Return the log intensity, over its mean, that speckle exceeds with this probability.

    The cube root of a Gamma variable is nearly normal (Wilson and Hilferty, 1931). Far out in the
    tail that errs on the safe side, by half a decibel at one look.
    """
    variance = 1 / (9 * looks)
    return 3 * xp.log(1 - variance - NormalDist().inv_cdf(false_alarms) * variance**0.5)


def in_logs(denoise: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """A denoiser for images as one for log intensity whose median is 0."""
    return lambda x, sigma: (denoise(0.5 + LOG_GAIN * x, LOG_GAIN * sigma) - 0.5) / LOG_GAIN


def draw_speckle(
    shape: tuple[int, ...], looks: float, widths: Sequence[float], rng: np.random.Generator
) -> Array:
    """Speckle of mean 1. Each look is filtered by a Gaussian of these widths, down and across."""
    if not any(widths):
        return rng.gamma(looks, 1 / looks, shape)
    from scipy.ndimage import gaussian_filter

    total = np.zeros(shape)
    for _ in range(2 * round(looks)):  # a real and an imaginary part for each look
        total += gaussian_filter(rng.standard_normal(shape), widths, mode="wrap") ** 2
    return total / total.mean()


@dataclass(frozen=True)
class LogSpeckle:
    """The `Likelihood` L (z + e^(y − z)) of log intensity y, given the log reflectivity z."""

    looks: Tensor
    xp: Arrays = NUMPY

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return self.looks * (z + self.xp.exp(y - z))

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return self.looks * (1 - self.xp.exp(y - z))

    def curvature(self, z: Tensor) -> Tensor:
        return self.looks

    def prox(self, point: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        # With s = y − z, a minimum has s + step (eˢ − 1) = y − point. The left side is convex,
        # so Newton's method falls straight to the root from either of these bounds above it.
        xp, step, gap = self.xp, self.looks / weight, y - point
        above = xp.minimum(gap / (1 + step), xp.log(1 + xp.maximum(gap, 0) / step))

        def newton(turn: Tensor, s: Tensor) -> list[Tensor]:
            ratio = xp.exp(s)
            return [s - (s + step * (ratio - 1) - gap) / (1 + step * ratio)]

        return y - xp.loop(_NEWTON_STEPS, newton, above)[0]


class SpeckleData:
    """The steps of `fast` for `LogSpeckle` with no operator, which PyTorch and ONNX can follow."""

    def __init__(self, observed: Tensor, looks: Tensor, xp: Arrays = NUMPY) -> None:
        self._observed, self._likelihood = observed, LogSpeckle(looks, xp)

    def first_guess(self, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor:
        return self._observed - log_bias(self._likelihood.looks, self._likelihood.xp)

    def prox(self, point: Tensor, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor:
        return self._likelihood.prox(point, self._observed, weight)
