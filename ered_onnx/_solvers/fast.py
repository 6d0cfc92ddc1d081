"""ERED preconditioned by (AᵀA + λI)⁻¹, with δ = 1 and falling σ.

For an isometry the step becomes v ← prox(Jᵀ D_σ(G v)), which is DPIR's half-quadratic splitting
(Zhang et al., 2021) with a transformation around each call.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from ered_onnx._arrays import Tensor
from ered_onnx._solvers.equivariant import draws
from ered_onnx._solvers.schedule import Stage
from ered_onnx.transforms import Transform


class ProximalData(Protocol):
    def first_guess(self, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor: ...

    def prox(self, point: Tensor, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor: ...


def data_step(data: ProximalData, stage: Stage, noisy: Tensor, denoised: Tensor) -> Tensor:
    """From the denoiser's last input and output to its next input."""
    carried = stage.memory * (noisy - denoised)
    return data.prox(denoised - carried, *stage.penalty) + carried


def fast(
    data: ProximalData,
    denoise: Callable[[Tensor, Tensor], Tensor],
    transform: Transform,
    stages: Sequence[Stage],
    rng: np.random.Generator,
) -> Iterator[Tensor]:
    """Yield the denoised iterate of each stage."""
    noisy, denoised = data.first_guess(*stages[0].penalty), None
    for stage, g in zip(stages, draws(transform, noisy.shape, stages[0].sigma, rng), strict=False):
        if denoised is not None:
            noisy, denoised = data_step(data, stage, noisy, denoised), None
        denoised = transform.adjoint(denoise(transform.apply(noisy, g), stage.sigma), g)
        yield denoised
