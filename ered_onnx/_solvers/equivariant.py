"""The equivariant denoiser of the paper's section 3.2."""

import numpy as np

from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError
from ered_onnx.transforms import Transform, named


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
        transform, rng = self.transform, np.random.default_rng(self._seed)
        draws = transform.elements or (
            transform.draw(picture.shape, sigma, rng) for _ in range(self.calls)
        )
        terms = (
            transform.adjoint(self.denoiser(transform.apply(picture, g), sigma), g) for g in draws
        )
        return sum(terms, next(terms)) / self.calls
