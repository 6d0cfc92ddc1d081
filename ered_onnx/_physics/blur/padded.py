"""A blur on C×H×W planes that fill its whole periodic grid, where a solve is a division."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ered_onnx._physics.blur import fourier
from ered_onnx._physics.blur.deconvolution import Convolution
from ered_onnx._physics.linear import Solve, image_of, planes_of
from ered_onnx._physics.penalty import Penalty
from ered_onnx._physics.samples import Samples
from ered_onnx._types import Array


class PaddedBlur:
    """The `Padded` of a blur. The image and the observation lie in the top left corners."""

    periodic = True

    def __init__(self, blur: Convolution) -> None:
        self._xp, self._torus, self._shape = blur.xp, blur.torus, blur.shape
        self._observed_shape, self.kernel_shape = blur.observed, blur.kernel.shape[1:]
        self._conjugate = self._torus.transfer.conj()

    def channels(self, count: int) -> list[tuple[Self, slice]]:
        def alone(part: slice) -> Any:
            if len(self._conjugate) == 1:
                return self
            blur, torus = copy(self), copy(self._torus)
            torus.transfer, torus.power = torus.transfer[part], torus.power[part]
            blur._torus, blur._conjugate = torus, self._conjugate[part]
            return blur

        return [(alone(part), part) for part in (slice(c, c + 1) for c in range(count))]

    def latent(self, x: Array) -> Array:
        return _padded(x, self._torus.fine, "edge")

    def image(self, planes: Array, ndim: int) -> Array:
        return image_of(planes[:, : self._shape[0], : self._shape[1]], ndim)

    def measured(self, y: Array, mode: str = "edge") -> Array:
        return _padded(y, self._torus.coarse, mode)

    def observation(self, measured: Array, ndim: int) -> Array:
        """The inverse of `measured`."""
        return image_of(measured[:, : self._observed_shape[0], : self._observed_shape[1]], ndim)

    def samples(self, samples: Samples) -> Samples:
        weights = samples.weights
        weights = np.ones(self._observed_shape, bool) if weights is None else weights
        return replace(
            samples.rearranged(self.measured), weights=self.measured(weights, "constant")
        )

    def forward(self, planes: Array) -> Array:
        return fourier.inverse(self._xp, self._torus.blurred(planes), self._torus.coarse)

    def adjoint(self, measured: Array) -> Array:
        spectrum = self._torus.unsample(
            self._spectrum(measured, self._torus.coarse), self._conjugate
        )
        return fourier.inverse(self._xp, spectrum, self._torus.fine)

    def _spectrum(self, planes: Array, sides: fourier.Sides) -> Array:
        return fourier.forward(self._xp, planes, sides)

    def solver(self, penalty: Penalty) -> Solve:
        xp, torus = self._xp, self._torus
        inverse_penalty, damping = torus.gains(penalty)
        back, there_and_back = (
            self._conjugate * inverse_penalty,
            torus.sample(torus.power * inverse_penalty),
        )

        if penalty.chroma is not None:
            # Brightness is the mean of the channels, and the colour differences are what is left.
            damping, of_mean = damping[1], damping[0] - damping[1]

        def damped(spectrum: Array) -> Array:
            if penalty.chroma is None:
                spectrum *= damping
                return spectrum
            total = spectrum.sum(0)
            total *= of_mean / len(spectrum)
            spectrum *= damping
            spectrum += total
            return spectrum

        def solve(centre: Array | None, target: Array) -> tuple[Array, Callable[[], Array]]:
            dual = self._spectrum(target, torus.coarse)
            if centre is not None:
                spectrum = self._spectrum(centre, torus.fine)
                blurred = torus.sample(spectrum * torus.transfer)
                dual -= blurred
            dual = damped(dual)
            fitted = dual * there_and_back
            if centre is not None:
                fitted += blurred

            def solution() -> Array:
                change = torus.unsample(dual, back)
                if centre is not None:
                    change += spectrum
                return fourier.inverse(xp, change, torus.fine)

            return fourier.inverse(xp, fitted, torus.coarse), solution

        return solve


def _padded(image: Array, sides: tuple[int, int], mode: Any) -> Array:
    planes = np.ascontiguousarray(planes_of(image))
    gaps = [(0, side - filled) for side, filled in zip(sides, planes.shape[1:], strict=True)]
    return np.pad(planes, [(0, 0), *gaps], mode)
