"""ERED preconditioned by (AᵀA + λI)⁻¹, with δ = 1 and falling σ.

For an isometry the step becomes v ← prox(Jᵀ D_σ(G v)), which is DPIR's half-quadratic splitting
(Zhang et al., 2021) with a transformation around each call.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from ered_onnx._solvers.equivariant import draws
from ered_onnx._solvers.schedule import Stage
from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import Transform


class ProximalData(Protocol):
    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array: ...

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array: ...


def fast(
    data: ProximalData,
    denoise: Denoise,
    transform: Transform,
    stages: Sequence[Stage],
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield the denoised iterate of each stage."""
    first = stages[0]
    noisy = data.first_guess(first.weight, first.smoothness, first.chroma)
    denoised = None
    for stage, g in zip(stages, draws(transform, noisy.shape, first.sigma, rng), strict=False):
        if denoised is not None:
            carried = stage.memory * (noisy - denoised)
            penalty = (stage.weight, stage.smoothness, stage.chroma)
            noisy = data.prox(denoised - carried, *penalty) + carried
        denoised = transform.adjoint(denoise(transform.apply(noisy, g), stage.sigma), g)
        yield denoised
