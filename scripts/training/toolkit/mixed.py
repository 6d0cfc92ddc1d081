"""FFDNet with its results in single precision and its gradients in bf16.

The network passes the whole image through its layers. Run wholly in bf16 it is off by most of a
grey level, and training bakes the opposite error into the weights. Gradients can bear the rounding,
and are two thirds of the work.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ered_onnx.export._architectures.ffdnet import FFDNet, folded


def convolutions(network: nn.Module) -> list[nn.Conv2d]:
    return [layer for layer in network.modules() if isinstance(layer, nn.Conv2d)]


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, planes: Tensor, *parameters: Tensor) -> Tensor:
        context.layers = []
        for weight, bias in zip(parameters[::2], parameters[1::2], strict=True):
            planes = planes.relu_() if context.layers else planes
            context.layers.append((planes.bfloat16(), weight.bfloat16()))
            planes = functional.conv2d(planes, weight, bias, padding=1)
        return planes

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        found: list[Tensor] = []
        gradient = gradient.to(torch.bfloat16, memory_format=torch.channels_last)
        shape = ([1, 1], [1, 1], [1, 1], False, [0, 0], 1)  # stride to groups
        while context.layers:
            planes, weight = context.layers.pop()
            gradient, *own = torch.ops.aten.convolution_backward(
                gradient, planes, weight, [len(weight)], *shape, [True] * 3
            )
            found[:0] = (part.float() for part in own)
            if context.layers:
                gradient = torch.ops.aten.threshold_backward(gradient, planes, 0)
        return gradient.float(), *found


class Mixed(nn.Module):
    def __init__(self, network: FFDNet) -> None:
        super().__init__()
        self.network = network

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        planes = folded(image, sigma).contiguous(memory_format=torch.channels_last)
        return functional.pixel_shuffle(_Chain.apply(planes, *self.network.parameters()), 2)
