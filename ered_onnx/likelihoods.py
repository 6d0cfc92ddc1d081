"""Noise models for `restore(..., likelihood=...)`, and what one of your own must offer."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ered_onnx._types import Array
from ered_onnx.errors import InputError

__all__ = ["Gaussian", "Likelihood", "PoissonGaussian", "Speckle"]


@runtime_checkable
class Likelihood(Protocol):
    """The negative log-likelihood ℓ(z, y) of observing y where the noise-free value is z = Ax.

    Any class with these four methods is one; it need not inherit. Each works sample by sample, on
    arrays of any shape in the observation's own units, and must leave its arguments unchanged.

    Examples
    --------
    >>> from ered_onnx import Likelihood, likelihoods
    >>> isinstance(likelihoods.Speckle(looks=4), Likelihood)
    True
    """

    def value(self, z: Array, y: Array, /) -> Array:
        """ℓ(z, y), up to a term that does not depend on z."""
        ...

    def gradient(self, z: Array, y: Array, /) -> Array:
        """∂ℓ/∂z."""
        ...

    def prox(self, point: Array, y: Array, weight: Array | float, /) -> Array:
        """The z that minimises ℓ(z, y) + weight/2 · (z − point)²."""
        ...

    def curvature(self, z: Array, /) -> Array | float:
        """The mean of ∂²ℓ/∂z² over the noise (Fisher's information), or 1 / variance."""
        ...


def _check_positive(**numbers: float) -> None:
    for name, number in numbers.items():
        if not 0 < number < np.inf:
            raise InputError(f"a likelihood's {name} must be a number above 0, not {number}")


@dataclass(frozen=True)
class Gaussian:
    """White noise: ℓ = (z − y)² / 2σ².

    Parameters
    ----------
    sigma : float
        The standard deviation, in the observation's units.

    Examples
    --------
    >>> from ered_onnx.likelihoods import Gaussian
    >>> Gaussian(0.5).value(3.0, 2.0)
    2.0
    """

    sigma: float

    def __post_init__(self) -> None:
        _check_positive(sigma=self.sigma)

    def value(self, z: Array, y: Array, /) -> Array:
        return (z - y) ** 2 / (2 * self.sigma**2)

    def gradient(self, z: Array, y: Array, /) -> Array:
        return (z - y) / self.sigma**2

    def prox(self, point: Array, y: Array, weight: Array | float, /) -> Array:
        return point + (y - point) / (1 + weight * self.sigma**2)

    def curvature(self, z: Array, /) -> Array | float:
        return self.sigma**-2


@dataclass(frozen=True)
class PoissonGaussian:
    """Photon noise with read noise, whose variance is gain · (z − offset) + read_noise².

    ℓ is that of a Poisson variable which is shifted to have this variance. Read noise can take a
    sample below that variable's zero, and there ℓ goes on as a straight line in z.

    Parameters
    ----------
    gain : float
        What one photon adds to the observation.
    offset : float
        The observation's value with no light.
    read_noise : float
        Its standard deviation with no light.

    Examples
    --------
    >>> from ered_onnx.likelihoods import PoissonGaussian
    >>> float(1 / PoissonGaussian(gain=2, offset=100, read_noise=3).curvature(150.0))
    109.0
    """

    gain: float
    offset: float = 0.0
    read_noise: float = 0.0

    def __post_init__(self) -> None:
        _check_positive(gain=self.gain)

    def _photons(self, values: Array, least: float) -> Array:
        """The count of photons that has the same variance."""
        dark = (self.read_noise / self.gain) ** 2
        return np.maximum((values - self.offset) / self.gain + dark, least)

    def value(self, z: Array, y: Array, /) -> Array:
        mean = self._photons(z, 1e-6)
        return mean - self._photons(y, 0) * np.log(mean)

    def gradient(self, z: Array, y: Array, /) -> Array:
        return (1 - self._photons(y, 0) / self._photons(z, 1e-6)) / self.gain

    def prox(self, point: Array, y: Array, weight: Array | float, /) -> Array:
        start, step = self._photons(point, -np.inf), 1 / (weight * self.gain**2)
        # The positive root of m² − 2 · half · m − product, in the form that does not cancel.
        half, product = (start - step) / 2, step * self._photons(y, 0)
        larger = abs(half) + np.sqrt(half * half + product) + 1e-30
        return point + self.gain * (np.where(half > 0, larger, product / larger) - start)

    def curvature(self, z: Array, /) -> Array | float:
        return 1 / (self.gain**2 * self._photons(z, 1e-6))


@dataclass(frozen=True)
class Speckle:
    """An intensity times Gamma noise of mean 1: ℓ = looks · (log z + y / z).

    Parameters
    ----------
    looks : float
        The equivalent number of looks (ENL), which is mean² / variance.

    Examples
    --------
    >>> from ered_onnx.likelihoods import Speckle
    >>> float(Speckle(looks=4).gradient(2.0, 1.0))
    1.0
    """

    looks: float

    def __post_init__(self) -> None:
        _check_positive(looks=self.looks)

    def value(self, z: Array, y: Array, /) -> Array:
        return self.looks * (np.log(z) + y / z)

    def gradient(self, z: Array, y: Array, /) -> Array:
        z = np.maximum(z, 1e-3 * abs(y) + 1e-15)
        return self.looks * (z - y) / (z * z)

    def prox(self, point: Array, y: Array, weight: Array | float, /) -> Array:
        # A minimum has (z − point) z² = step · (y − z), between y and the point. Newton's method
        # descends to it from the larger of the two, as this cubic is convex above point / 3.
        step, y = self.looks / weight, np.maximum(y, 1e-15)
        z = np.maximum(point, y)
        for _ in range(12):
            slope = np.maximum(z * (3 * z - 2 * point), 0) + step
            z = np.maximum(z - ((z - point) * z * z + step * (z - y)) / slope, z / 8)
        return z

    def curvature(self, z: Array, /) -> Array | float:
        return self.looks / np.maximum(z, 1e-15) ** 2
