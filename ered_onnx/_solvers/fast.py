"""ERED preconditioned by (AᵀA + λI)⁻¹, with δ = 1 and falling σ.

For an isometry the step becomes v ← prox(Jᵀ D_σ(G v)), which is DPIR's half-quadratic splitting
(Zhang et al., 2021) with a transformation around each call.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ered_onnx._arrays import Tensor
from ered_onnx._physics.linear import ProximalData
from ered_onnx._solvers.equivariant import draws
from ered_onnx._solvers.schedule import Stage
from ered_onnx.transforms import Transform


def data_step(data: ProximalData, stage: Stage, noisy: Tensor, denoised: Tensor) -> Tensor:
    """Return the denoiser's next input, from its last input and output."""
    carried = stage.memory * (noisy - denoised)
    return data.prox(denoised - carried, *stage.penalty) + carried


def fast(
    data: ProximalData,
    denoise: Callable[[Tensor, Tensor], Tensor],
    transform: Transform,
    stages: Iterable[Stage],
    rng: np.random.Generator,
) -> Iterator[Tensor]:
    """Yield the denoised iterate of each stage."""
    noisy = denoised = None
    for stage in stages:
        if denoised is None:
            noisy = data.first_guess(*stage.penalty)
            chosen = draws(transform, noisy.shape, stage.sigma, rng)
        else:
            noisy, denoised = data_step(data, stage, noisy, denoised), None
        g = next(chosen)
        part = noisy[stage.window] if stage.window else noisy
        denoised = transform.adjoint(denoise(transform.apply(part, g), stage.sigma), g)
        if stage.window:
            noisy[stage.window], denoised = denoised, noisy
        yield denoised
