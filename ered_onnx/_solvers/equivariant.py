"""The equivariant denoiser of the paper's section 3.2."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError
from ered_onnx.transforms import Transform, named


def draws(
    transform: Transform, shape: tuple[int, ...], sigma: float, rng: np.random.Generator
) -> Iterator[Any]:
    """Yield transformations without end. A finite group comes whole before anything repeats."""
    while True:
        if transform.elements:
            yield from (transform.elements[i] for i in rng.permutation(len(transform.elements)))
        else:
            yield transform.draw(shape, sigma, rng)


def running_mean(terms: Iterable[Array]) -> Iterator[Array]:
    mean = None
    for count, term in enumerate(terms, 1):
        mean = term if mean is None else mean + (term - mean) / count
        yield mean


def equivariant_means(
    denoise: Denoise, transform: Transform, image: Array, sigma: float, count: int, seed: int
) -> Iterator[Array]:
    """The mean of Jᵀ D(G x) after each of `count` draws."""
    chosen = islice(draws(transform, image.shape, sigma, np.random.default_rng(seed)), count)
    return running_mean(
        transform.adjoint(denoise(transform.apply(image, g), sigma), g) for g in chosen
    )


class EquivariantDenoiser:
    """D̃(x) = E[Jᵀ D(G x)]. It stands wherever a denoiser does.

    The mean is exact over a finite group. Otherwise it is over `samples` draws, the same ones at
    every call, so that this is a function of its input and threads can share it.
    """

    def __init__(
        self, denoiser: Denoise, transform: str | Transform, samples: int = 10, seed: int = 0
    ) -> None:
        if samples < 1:
            raise InputError(f"samples must be at least 1, not {samples}")
        self.denoiser, self.transform, self._seed = denoiser, named(transform), seed
        #: How often one call of this calls `denoiser`.
        self.calls = len(self.transform.elements) or samples

    def __call__(self, picture: Array, sigma: float) -> Array:
        means = equivariant_means(
            self.denoiser, self.transform, picture, sigma, self.calls, self._seed
        )
        return deque(means, maxlen=1)[0]
