"""The filters with which programs reduce images, as matrices and as transfer functions.

Distances are in pixels of the small image, and frequencies in cycles per such pixel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ered_onnx._types import Array


def _cubic(b: float, c: float, t: Array) -> Array:
    """Mitchell and Netravali's family. Keys' cubic with parameter a has b = 0 and c = −a."""
    near = (12 - 9 * b - 6 * c) * t**3 + (12 * b + 6 * c - 18) * t**2 + 6 - 2 * b
    far = (-b - 6 * c) * t**3 + (6 * b + 30 * c) * t**2 - (12 * b + 48 * c) * t + 8 * b + 24 * c
    return np.where(t < 1, near, np.where(t < 2, far, 0))


def _lanczos(lobes: int, t: Array) -> Array:
    return np.sinc(t) * np.sinc(t / lobes) * (t < lobes)


def _triangle(t: Array) -> Array:
    return np.maximum(1 - t, 0)


def _hamming(t: Array) -> Array:
    return np.sinc(t) * (0.54 + 0.46 * np.cos(np.pi * t)) * (t < 1)


def _box(t: Array) -> Array:
    return (t <= 0.5).astype(float)


@dataclass(frozen=True)
class Resizer:
    #: The weight at a distance, in units of the filter's own width.
    profile: Callable[[Array], Array]
    #: Whether the filter widens with the factor of reduction, or only interpolates.
    antialiased: bool

    def _weights(self, distances: Array, factor: float) -> Array:
        weights = self.profile(abs(distances) * (1 if self.antialiased else factor))
        return weights / weights.sum(-1, keepdims=True)

    def matrix(self, length: int, factor: float) -> Array:
        """What reduces a column of `length` pixels. A small pixel lies amid those it covers."""
        large, small = (np.arange(count) + 0.5 for count in (length, int(length / factor)))
        return self._weights(large / factor - small[:, None], factor).astype(np.float32)

    def transfer(self, frequencies: Array, factor: float) -> Array:
        """At a factor that is not whole the taps differ between pixels, and this is their mean."""
        if factor == int(factor):
            distances = (np.arange(-5 * factor, 6 * factor) + 0.5) / factor - 0.5
        else:
            distances = np.linspace(-4, 4, 513)
        waves = np.cos(2 * np.pi * np.outer(frequencies, distances))
        return waves @ self._weights(distances, factor)


RESIZERS = {
    "bicubic": Resizer(partial(_cubic, 0, 0.5), True),
    "lanczos": Resizer(partial(_lanczos, 3), True),
    "bilinear": Resizer(_triangle, True),
    "box": Resizer(_box, True),
    "mitchell": Resizer(partial(_cubic, 1 / 3, 1 / 3), True),
    "hamming": Resizer(_hamming, True),
    "aliased cubic": Resizer(partial(_cubic, 0, 0.75), False),
    "aliased linear": Resizer(_triangle, False),
    "point": Resizer(partial(_lanczos, 4), False),
}
