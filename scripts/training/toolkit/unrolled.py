"""The runtime's `fast` solver on tensors, differentiable in its schedule and its denoiser."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ered_onnx._arrays import NUMPY
from ered_onnx._physics.blur.deconvolution import Convolution, Deconvolution
from ered_onnx._physics.linear import ProximalData
from ered_onnx._physics.speckle import LOG_GAIN, SpeckleData, in_logs, log_deviation
from ered_onnx._solvers import schedule
from ered_onnx._solvers.fast import fast
from ered_onnx._types import Array
from ered_onnx.transforms import Identity
from toolkit.arrays import TORCH

TensorDenoise = Callable[[Tensor, Tensor], Tensor]  # (C×H×W image, σ) -> image


def convolution(
    kernel: Array, observed: tuple[int, int], scale: int, periodic: bool
) -> Convolution:
    return Convolution(TORCH, torch.tensor(kernel[None]), observed, scale, periodic)


def _solved(data: ProximalData, denoise: TensorDenoise, stages: list[schedule.Stage]) -> Tensor:
    """The caller's denoiser does the flipping, since the transformations are NumPy's."""
    return list(fast(data, denoise, Identity(), stages, np.random.default_rng(0)))[-1]


def restore_linear(
    table: Tensor, observed: Tensor, blur: Convolution, noise: float, denoise: TensorDenoise
) -> Tensor:
    """Deblur or super-resolve a C×H×W image."""
    features = schedule.features(NUMPY, noise, blur.kernel[0].numpy(), blur.scale)
    stages = [schedule.stage(TORCH, row, features, noise) for row in table]
    return blur.frame(_solved(Deconvolution(blur, observed, len(observed) == 3), denoise, stages))


def restore_speckled(
    table: Tensor, observed: Tensor, looks: float, denoise: TensorDenoise
) -> Tensor:
    """Despeckle a 1×H×W log intensity centred on 0."""
    noise = LOG_GAIN * log_deviation(looks)
    stages = [schedule.stage(TORCH, row, schedule.features(NUMPY, noise), noise) for row in table]
    stages = [replace(stage, sigma=stage.sigma / LOG_GAIN) for stage in stages]
    return _solved(SpeckleData(observed, looks, TORCH), in_logs(denoise), stages)
