"""Radar speckle: its units, its statistics and the Gamma likelihood in the log domain."""

import math
from collections.abc import Sequence

import numpy as np

from ered_onnx._types import Array

# A denoiser for pictures sees 0.5 + LOG_GAIN · (log intensity − its median): 35 dB fill [0, 1].
LOG_GAIN = 1 / 8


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


def log_bias(looks: float) -> float:
    """The mean of log speckle, ψ(L) − log L."""
    from scipy.special import digamma

    return float(digamma(looks)) - math.log(looks)


def log_deviation(looks: float) -> float:
    """The standard deviation of log speckle, √ψ′(L)."""
    from scipy.special import polygamma

    return math.sqrt(polygamma(1, looks))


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


class SpeckleData:
    """f(x) = L Σ (x + e^(y − x)), for log intensity y and log reflectivity x."""

    def __init__(self, observed: Array, looks: float) -> None:
        self._observed = observed
        self._looks = looks

    def start(self) -> Array:
        return self._observed

    def gradient(self, x: Array) -> Array:
        return self._looks * (1 - np.exp(self._observed - x))

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        return self._observed - log_bias(self._looks)

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        """The minimiser of f(x) + `weight`/2 ‖x − point‖². Speckle has no use for the other two."""
        from scipy.special import wrightomega

        # With t = x − point + L/weight, the condition for a minimum reads t + log t = constant.
        slack = self._looks / weight
        constant = (self._observed - point).astype(np.float64) + slack + math.log(slack)
        return (point + (wrightomega(constant) - slack)).astype(point.dtype)
