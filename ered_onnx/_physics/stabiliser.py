"""Making noise that grows with the brightness even, since a denoiser knows only one level of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ered_onnx._types import Array
from ered_onnx.errors import InputError
from ered_onnx.likelihoods import Likelihood

_ANSCOMBE = 3 / 8  # photons that are added before the square root
# Speckle is even after a logarithm, but ADMM is unstable behind anything steeper than this root.
_HIGHEST_ROOT = 4
_DEEPEST = 1e-3  # the light, where white is 1, below which that root goes on as a straight line
_STRONGEST = 40 / 255  # noise that denoisers know well
_EVEN = 1.05  # noise that differs by less than this factor between dark and bright needs no curve


@dataclass(frozen=True)
class Stabiliser:
    """The `Curve` (light + `pedestal`)^(1 / `root`), scaled to take 0 to 0 and `white` to 1.

    Where light + `pedestal` is below `knee`, it goes on as a straight line.
    """

    root: float
    pedestal: float
    knee: float
    white: float = 1.0
    linear = False

    @property
    def lowest(self) -> float:
        """The value at which the noise would vanish, below which there can be no light."""
        return float(self.encode(np.array(self.knee - self.pedestal)))

    def _rooted(self, lifted: Array | float) -> Array:
        above = np.maximum(lifted, self.knee)
        foot = self.knee ** (1 / self.root - 1) / self.root
        return above ** (1 / self.root) + foot * (lifted - above)

    @property
    def _ends(self) -> tuple[float, float]:
        black = float(self._rooted(max(self.pedestal, self.knee)))
        return black, float(self._rooted(self.pedestal + self.white)) - black

    def encode(self, light: Array, /) -> Array:
        black, span = self._ends
        return (self._rooted(light + self.pedestal) - black) / span

    def decode(self, x: Array, /) -> Array:
        return self.tangent(x)[0]

    def tangent(self, x: Array, /) -> tuple[Array, Array]:
        black, span = self._ends
        rooted = black + span * x
        above = np.maximum(rooted, self.knee ** (1 / self.root))
        power = above if self.root == 2 else above ** (self.root - 1)
        light = power * (self.root * rooted - (self.root - 1) * above) - self.pedestal
        return light, power * (self.root * span)


@dataclass(frozen=True)
class Anscombe(Stabiliser):
    """The generalised Anscombe transform, after which photon noise has one `level`."""

    @classmethod
    def of(cls, slope: float, intercept: float, white: float = 1.0) -> "Anscombe":
        """Make the transform for a variance of `slope` · light + `intercept`.

        A `white` of few photons is raised.
        """
        knee = _ANSCOMBE * slope
        pedestal = intercept / slope + knee
        lowest_white = (max(pedestal, knee) ** 0.5 + slope**0.5 / (2 * _STRONGEST)) ** 2 - pedestal
        return cls(2, pedestal, knee, max(white, lowest_white))

    @property
    def gain(self) -> float:
        return self.knee / _ANSCOMBE

    @property
    def level(self) -> float:
        return self.gain**0.5 / 2 / self._ends[1]

    def mean_light(self, x: Array) -> Array:
        """The light whose noisy samples have the mean x after the transform.

        It is the closed form of Mäkitalo and Foi (2011), which `decode` is a quarter photon under.
        """
        light, slope = self.tangent(x)
        r = self._ends[1] * (1.5 * self.gain) ** 0.5 / slope  # 1 with no light, and then falling
        return light + self.gain * (1 / 4 + r * (1 / 4 + r * (-11 / 12 + r * 5 / 12)))


def stabilised(deviation: Callable[[Array], Array]) -> tuple[Stabiliser | None, float]:
    """A curve that evens out noise of this standard deviation at each light, and the even level.

    There is no curve for noise that is even already.

    The variance is taken to grow in a straight line, as that of photons does, or as the square of
    the light, as that of speckle does, whichever fits better.
    """
    lights = np.array([0.1, 0.4, 1.0])
    dark, middle, bright = np.broadcast_to(deviation(lights), 3).tolist()
    if not 0 < min(dark, middle, bright) <= max(dark, middle, bright) < np.inf:
        raise InputError("a likelihood's curvature must be above 0 and finite")
    if bright < _EVEN * dark:
        return None, middle
    fits = []
    for root in (2, _HIGHEST_ROOT):
        low, between, high = (x ** (root / (root - 1)) for x in (dark, middle, bright))
        slope = (high - low) / 0.9
        fits.append((abs((low + 0.3 * slope) / between - 1), root, slope, max(high - slope, 0)))
    _, root, slope, intercept = min(fits)
    if root == 2:
        return (anscombe := Anscombe.of(slope, intercept)), anscombe.level
    curve = Stabiliser(root, intercept / slope + _DEEPEST, _DEEPEST)
    return curve, middle / float(curve.tangent(curve.encode(lights))[1][1])


@dataclass(frozen=True)
class Rescaled:
    """`factor` times a `Likelihood`, for values that it knows as `offset` + `span` · value."""

    likelihood: Likelihood
    offset: Array | float
    span: float
    factor: float = 1.0

    def _known(self, values: Array) -> Array:
        return self.offset + self.span * values

    def value(self, z: Array, y: Array, /) -> Array:
        return self.factor * self.likelihood.value(self._known(z), self._known(y))

    def gradient(self, z: Array, y: Array, /) -> Array:
        gradient = self.likelihood.gradient(self._known(z), self._known(y))
        return (self.factor * self.span * gradient).astype(z.dtype, copy=False)

    def prox(self, point: Array, y: Array, weight: Array | float, /) -> Array:
        weight = weight / (self.factor * self.span**2)
        known = self.likelihood.prox(self._known(point), self._known(y), weight)
        return ((known - self.offset) / self.span).astype(point.dtype, copy=False)

    def curvature(self, z: Array, /) -> Array | float:
        return self.factor * self.span**2 * self.likelihood.curvature(self._known(z))
