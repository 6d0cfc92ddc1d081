"""Turns of a volume's axes, which make a denoiser of images a prior on volumes."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import Transform

#: An order of the axes, and those of them that are then reversed.
Turn = tuple[tuple[int, ...], tuple[int, ...]]
_FLIPS = [(), (0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)]


class Turns(Transform):
    """A group of turns and mirrorings of a Z×Y×X array."""

    def __init__(self, elements: Sequence[Turn]) -> None:
        self.elements = elements

    def apply(self, x: Array, g: Turn) -> Array:
        return np.flip(x.transpose(g[0]), g[1])

    def adjoint(self, y: Array, g: Turn) -> Array:
        return np.flip(y, g[1]).transpose(np.argsort(g[0]))


#: Those that keep the optical axis, for a network that knows how it differs from the others.
UPRIGHT = Turns(list(product([(0, 1, 2), (0, 2, 1)], _FLIPS)))
#: Each axis comes first once, for a denoiser that sees a few planes at a time.
CYCLIC = Turns([((0, 1, 2), ()), ((1, 2, 0), ()), ((2, 0, 1), ())])


class InPlane(Transform):
    """A transformation of images, applied to all the planes of a volume alike."""

    def __init__(self, family: Transform) -> None:
        self._family, self.elements, self.isometry = family, family.elements, family.isometry

    def draw(self, shape: tuple[int, ...], sigma: float, rng: np.random.Generator) -> Any:
        return self._family.draw((*shape[1:], shape[0]), sigma, rng)

    def apply(self, x: Array, g: Any) -> Array:
        return np.moveaxis(self._family.apply(np.moveaxis(x, 0, 2), g), 2, 0)

    def adjoint(self, y: Array, g: Any) -> Array:
        return np.moveaxis(self._family.adjoint(np.moveaxis(y, 0, 2), g), 2, 0)


def by_triples(denoise: Denoise, white: float) -> Callable[[Array, float], Array]:
    """Denoise a volume three planes at a time, as the colours of an image whose 1 is `white`."""

    def call(volume: Array, sigma: float) -> Array:
        result, depth = np.empty(volume.shape, np.float32), len(volume)
        for first in range(0, depth, 3):
            planes = np.arange(first, first + 3) - max(first + 3 - max(depth, 3), 0)
            planes = planes.clip(0, depth - 1)
            image = np.moveaxis(volume[planes], 0, 2) / np.float32(white)
            result[planes] = np.moveaxis(denoise(image, float(sigma) / white), 2, 0) * white
        return result

    return call
