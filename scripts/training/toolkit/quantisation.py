"""Moving a chain's weights onto the integers that its int8 form will use.

Rounding each weight to the nearest makes four times the error that rounding the activations does.
Here each one's error is made up for by the weights that are yet to be rounded, as in GPTQ (Frantar
et al., 2023), so that int8 can serve for a last call too.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ered_onnx._engine.int8 import LARGEST_WEIGHT, LEVELS, SOURCE_ZERO
from toolkit.pruning import patches

# Of what the first layer takes: twelve samples with room for noise, and σ.
_SOURCE_PEAKS = (*[1.7] * 12, 0.3)


def _peaks(features: Tensor) -> Tensor:
    top = features.amax((0, 2, 3))
    # A channel that was quiet in every case may yet wake up.
    top = top.clamp(min=0.1 * float(top.mean()))
    return torch.tensor([float(f"{value:.4g}") for value in top])


def _rounded(weight: Tensor, bias: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Each filter as whole multiples of a 127th of its largest tap. `inputs` has a patch a row."""
    count = weight.shape[1]
    order = inputs.var(0).argsort(descending=True)
    covariance = inputs[:, order].T.cov().double() + 0.05 * torch.eye(count)
    factor = torch.linalg.cholesky(torch.linalg.inv(covariance), upper=True)
    unit = weight.abs().amax(1, keepdim=True) / LARGEST_WEIGHT
    taps = (weight / unit)[:, order].double()
    # The runtime finds a filter's unit from its largest tap, so that one stays.
    fixed = torch.where(taps.abs() > LARGEST_WEIGHT - 1e-3, taps.round(), torch.nan)
    for column in range(count):
        whole = taps[:, column].round().clamp(-LARGEST_WEIGHT, LARGEST_WEIGHT)
        whole = torch.where(fixed[:, column].isnan(), whole, fixed[:, column])
        error = (taps[:, column] - whole) / factor[column, column]
        taps[:, column:] -= error.outer(factor[column, column:])
    result = taps[:, order.argsort()].round().float() * unit
    return result, bias + (weight - result) @ inputs.mean(0)


@torch.no_grad()
def quantise(layers: Sequence[nn.Conv2d], planes: Tensor) -> list[list[float]]:
    """Round `layers` in place. Returns the peak of each channel that each of them takes."""
    found: list[list[float]] = []
    for layer in layers:
        assert layer.bias is not None
        first = not found
        peaks = torch.tensor(_SOURCE_PEAKS) if first else _peaks(planes)
        steps = (peaks / (LEVELS - SOURCE_ZERO * first))[:, None, None]
        weight, bias = (layer.weight * steps).flatten(1), layer.bias
        weight, bias = _rounded(weight, bias, patches(planes / steps))
        layer.weight.copy_(weight.reshape(layer.weight.shape) / steps)
        layer.bias.copy_(bias)
        planes = functional.relu(layer(planes))
        found.append([float(f"{value:.4g}") for value in peaks])
    return found
