"""DRUNet's activations, each with its derivative in operators that every provider has."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ered_onnx.errors import InputError
from ered_onnx.export._network import Choices

_LEAK = 0.2


@dataclass(frozen=True)
class Activation:
    layer: Callable[[], nn.Module]
    slope: Callable[[Tensor], Tensor]


def _step(x: Tensor) -> Tensor:
    return x.relu().sign()


ACTIVATIONS = {
    "relu": Activation(nn.ReLU, _step),
    "leaky-relu": Activation(lambda: nn.LeakyReLU(_LEAK), lambda x: _step(x) * (1 - _LEAK) + _LEAK),
    "elu": Activation(nn.ELU, lambda x: x.clamp(max=0).exp()),
    "softplus": Activation(nn.Softplus, torch.sigmoid),
}


def chosen_activation(choices: Choices, default: str) -> Activation:
    name = choices.take("activation", default, "activation")
    if name not in ACTIVATIONS:
        raise InputError(f"unknown activation '{name}': choose from {', '.join(ACTIVATIONS)}")
    return ACTIVATIONS[name]
