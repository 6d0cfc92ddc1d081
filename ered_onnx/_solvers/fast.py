"""ERED preconditioned by (AᵀA + λI)⁻¹, with δ = 1 and falling σ.

For an isometry the step becomes v ← prox(Jᵀ D_σ(G v)), which is DPIR's half-quadratic splitting
(Zhang et al., 2021) with a transformation around each call.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from ered_onnx._solvers.schedule import Stage
from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import Transform


class ProximalData(Protocol):
    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array: ...

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array: ...


def varied(transform: Transform, rng: np.random.Generator) -> Iterator[Any]:
    """The elements of a finite group in random order, over and over: few calls, few repeats."""
    while transform.elements:
        yield from (transform.elements[i] for i in rng.permutation(len(transform.elements)))


def fast(
    data: ProximalData,
    denoise: Denoise,
    transform: Transform,
    stages: Sequence[Stage],
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield the denoised iterate of each stage."""
    elements = varied(transform, rng)
    denoised = noisy = None
    for stage in stages:
        penalty = (stage.weight, stage.smoothness, stage.chroma)
        if denoised is None or noisy is None:
            noisy = data.first_guess(*penalty)
        else:
            carried = stage.memory * (noisy - denoised)
            noisy = data.prox(denoised - carried, *penalty) + carried
        g = next(elements) if transform.elements else transform.draw(noisy.shape, stage.sigma, rng)
        denoised = transform.adjoint(denoise(transform.apply(noisy, g), stage.sigma), g)
        yield denoised
