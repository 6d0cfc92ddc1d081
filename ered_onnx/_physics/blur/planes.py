"""A blur on C×H×W planes that fill its whole periodic grid, for loops that apply it often."""

from collections.abc import Callable
from copy import copy
from typing import TypeVar

import numpy as np

from ered_onnx._cores import side_by_side
from ered_onnx._physics.blur import fourier
from ered_onnx._physics.blur.operator import Blur
from ered_onnx._types import Array

_T = TypeVar("_T")
_THREADED_FROM = 40_000  # pixels


class PlaneBlur:
    def __init__(self, blur: Blur) -> None:
        self.blur, self._xp, self._torus = blur, blur.convolution.xp, blur.convolution.torus
        self._transfer, self._back = self._torus.transfer, self._torus.transfer.conj()
        #: The spectrum of A Aᵀ.
        self.power = self._torus.sample(self._torus.power)

    def by_channel(self, count: int, work: Callable[["PlaneBlur", slice], _T]) -> list[_T]:
        """`work` with each channel's blur and its slice of the planes, side by side.

        One plane fits the processor's cache better than three, and NumPy lets threads run.
        """

        def one(channel: int) -> _T:
            blur, part = copy(self), slice(channel, channel + 1)
            if len(self.power) > 1:
                blur._transfer, blur._back = self._transfer[part], self._back[part]
                blur.power = self.power[part]
            return work(blur, part)

        if self._back[0].size < _THREADED_FROM / 2:
            return [one(channel) for channel in range(count)]
        return side_by_side(one, range(count))

    def damping(self, weight: float, smoothness: float) -> Array:
        """The spectrum of (AᵀA + weight + smoothness · ∇ᵀ∇)⁻¹, at scale 1."""
        spread, damping = self._torus.gains(fourier.Penalty(weight, smoothness, None))
        return spread * damping

    def latent(self, x: Array) -> Array:
        """The planes of an x."""
        return _padded(x, self._torus.fine)

    def samples(self, y: Array) -> Array:
        """The planes of an observation. Those that the grid adds repeat the border."""
        return _padded(y, self._torus.coarse)

    def spectrum(self, planes: Array) -> Array:
        return fourier.forward(self._xp, planes, planes.shape[1:])

    def fine(self, spectrum: Array) -> Array:
        """The x that has this spectrum, which may be overwritten."""
        return fourier.inverse(self._xp, spectrum, self._torus.fine)

    def coarse(self, spectrum: Array) -> Array:
        """The same for samples."""
        return fourier.inverse(self._xp, spectrum, self._torus.coarse)

    def sampled(self, spectrum: Array) -> Array:
        """The spectrum of A x, from that of x."""
        return self._torus.sample(spectrum * self._transfer)

    def spread(self, spectrum: Array) -> Array:
        """The spectrum of Aᵀy, from that of y, which may be overwritten."""
        return self._torus.spread(spectrum, self._back)

    def forward(self, planes: Array) -> Array:
        return self.coarse(self.sampled(self.spectrum(planes)))

    def adjoint(self, planes: Array) -> Array:
        return self.fine(self.spread(self.spectrum(planes)))


def _padded(image: Array, grid: tuple[int, int]) -> Array:
    planes = np.ascontiguousarray(np.moveaxis(np.atleast_3d(image), 2, 0))
    gaps = [(0, side - filled) for side, filled in zip(grid, planes.shape[1:], strict=True)]
    return np.pad(planes, [(0, 0), *gaps], mode="edge")


def image(planes: Array, shape: tuple[int, ...], ndim: int) -> Array:
    """The top left of the planes, as H×W or H×W×C."""
    corner = planes[:, : shape[0], : shape[1]]
    return corner[0] if ndim == 2 else np.moveaxis(corner, 0, 2)


def smoothed(planes: Array, passes: int = 1) -> Array:
    """A binomial filter, whose variance is half a square pixel for each pass."""
    for _ in range(passes):
        padded = np.pad(planes, [(0, 0), (1, 1), (1, 1)], mode="edge")
        pairs = padded[:, 1:] + padded[:, :-1]
        pairs = pairs[:, 1:] + pairs[:, :-1]
        pairs = pairs[..., 1:] + pairs[..., :-1]
        planes = (pairs[..., 1:] + pairs[..., :-1]) / 16
    return planes
