"""The data term of a stack of photon counts y: the Poisson likelihood of y given h ∗ r².

The unknown r is the root of the light, in which photon noise is even and no light is negative.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ered_onnx._arrays import Tensor
from ered_onnx._physics.volume.convolution import Blur, corner, extended, rounded_up
from ered_onnx._types import Array
from ered_onnx.likelihoods import PoissonGaussian

_DARKEST = 1e-3  # photons that a voxel is expected to count, at least
_UNSEEN = 1e-4  # keeps voxels of the margin that the frame does not see where they are
_FAINTEST = 0.05  # root that a step starts from, since steps multiply and could never leave 0
_LIKELIHOOD = PoissonGaussian(gain=1)


def smoothed(counts: Array) -> Array:
    """The mean over 3×3×3 voxels."""
    from scipy.ndimage import uniform_filter

    return uniform_filter(counts, 3, mode="nearest").clip(0)


def first_root(counts: Array, grid: tuple[int, ...]) -> Array:
    """Where both methods start."""
    return extended(np.sqrt(smoothed(counts) + _FAINTEST), grid)


def _ratio(counts: Tensor, expected: Tensor, censored: Tensor = None) -> Tensor:
    """Counts over their expectation. A censored count pulls up, and never down."""
    ratio = counts / expected.clip(_DARKEST)
    return ratio if censored is None else ratio + censored * (1 - ratio).clip(0)


def _extrapolated(momentum: Tensor, root: Tensor, before: Tensor) -> Tensor:
    ahead = root + momentum * (root - before)
    return ahead * ahead


def _maximised(pull: Tensor, light: Tensor, back: Tensor, seen: Tensor, centre: Tensor) -> Tensor:
    """The r > 0 that minimises seen · r² − 2 · light · back · log r + pull · (r − centre)²."""
    total, half = seen + pull, (pull / 2) * centre
    return (half + (half * half + total * light * (back.clip(0) + _UNSEEN) + 1e-12) ** 0.5) / total


@dataclass
class RichardsonLucy:
    """The data steps of `fast`: accelerated Richardson-Lucy, pulled towards the denoised volume.

    Each takes `steps` iterations. The margin is solved for, and passes from one step to the next,
    as does the share `inertia` of the last iteration's change.
    """

    blur: Blur
    counts: Tensor
    #: On the whole grid.
    root: Tensor
    steps: int
    inertia: Tensor
    #: True where a count is only known to be at least what it says: saturated, or missing as 0.
    censored: Tensor = None

    def __post_init__(self) -> None:
        self._seen = self.blur.adjoint(0 * self.counts + 1).clip(0) + _UNSEEN
        self._before, self._taken = self.root, 0
        self._shown = corner(rounded_up(self.blur.frame))

    def first_guess(self, weight: Tensor, smoothness: Tensor = 0, chroma: Tensor = 1) -> Tensor:
        return self.prox(self.root[self._shown], weight)

    def prox(
        self, point: Tensor, weight: Tensor, smoothness: Tensor = 0, chroma: Tensor = 1
    ) -> Tensor:
        """Move from `point` towards the r that minimises f(r) + weight‖r − point‖²."""
        blur, censored = self.blur, [] if self.censored is None else [self.censored]
        centre = blur.with_corner(self.root, point.clip(_FAINTEST))
        self._before = blur.each(
            lambda new, root, before: new - self.inertia * (root - before),
            *(centre, self.root, self._before),
        )
        self.root = centre
        for _ in range(self.steps):
            momentum = self._taken / (self._taken + 3)
            light = blur.each(partial(_extrapolated, momentum), self.root, self._before)
            self._before, self._taken = self.root, self._taken + 1
            back = blur.adjoint(blur.each(_ratio, self.counts, blur.forward(light), *censored))
            self.root = blur.each(partial(_maximised, weight), light, back, self._seen, centre)
            del light, back
        return self.root[self._shown]


@dataclass(frozen=True)
class SmoothCounts:
    """The data term for Algorithm 1, on the whole grid."""

    blur: Blur
    counts: Array
    censored: Array | None = None
    #: The counts with any that are missing filled in.
    guess: Array | None = None

    def start(self) -> Array:
        return first_root(self.counts if self.guess is None else self.guess, self.blur.grid)

    def gradient(self, x: Array) -> Array:
        expected = self.blur.forward(x * x).clip(_FAINTEST)
        slope = _LIKELIHOOD.gradient(expected, self.counts)
        if self.censored is not None:
            slope = np.where(self.censored, np.minimum(slope, 0), slope)
        return 2 * x * self.blur.adjoint(slope)

    def project(self, x: Array) -> Array:
        return x.clip(_FAINTEST)
