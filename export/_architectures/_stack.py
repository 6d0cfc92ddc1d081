"""The chain of 3×3 convolutions and ReLUs that DnCNN and FFDNet share."""

import re
from collections.abc import Sequence
from itertools import pairwise

from torch import nn

from ered_onnx.export._network import Weights

KAIR_EPSILON = 1e-4


def stack(
    widths: Sequence[int], *, bias: bool = True, epsilon: float | None = None
) -> nn.Sequential:
    """With `epsilon`, the inner layers are batch-normalised. The export folds that away."""
    layers: list[nn.Module] = []
    for depth, (before, after) in enumerate(pairwise(widths)):
        if depth > 1 and epsilon is not None:
            layers.append(nn.BatchNorm2d(before, epsilon))
        if depth:
            layers.append(nn.ReLU())
        layers.append(nn.Conv2d(before, after, 3, padding=1, bias=bias))
    return nn.Sequential(*layers)


def stack_widths(weights: Weights) -> list[int]:
    """The number of planes before, between and after the convolutions under `model.N`."""
    shapes = {
        int(match[1]): tensor.shape
        for key, tensor in weights.items()
        if (match := re.fullmatch(r"model\.(\d+)\.weight", key)) and tensor.ndim == 4
    }
    return [shapes[0][1], *(shapes[index][0] for index in sorted(shapes))]


def normalised(weights: Weights) -> bool:
    return any(key.endswith(".running_var") for key in weights)


def renumbered(weights: Weights, layers: dict[str, int]) -> Weights:
    """Rename the weights of `layers` to `model.N`. Other keys stay, for an error to name."""
    moved = {}
    for key, tensor in weights.items():
        layer, _, part = key.rpartition(".")
        moved[f"model.{layers[layer]}.{part}" if layer in layers else key] = tensor
    return moved
