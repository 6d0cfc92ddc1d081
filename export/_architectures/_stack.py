"""The chain of 3×3 convolutions and ReLUs that DnCNN and FFDNet share."""

import re
from collections.abc import Sequence
from itertools import pairwise

from torch import nn

from ered_onnx.export._network import Weights

KAIR_EPSILON, TORCH_EPSILON = 1e-4, 1e-5  # of batch normalisation


def stack(
    widths: Sequence[int], biased: Sequence[bool] = (), epsilon: float | None = None
) -> nn.Sequential:
    """Build convolutions between planes of these `widths`, all with a bias unless `biased` says.

    With `epsilon`, the inner layers are batch-normalised. The export folds that away.
    """
    layers: list[nn.Module] = []
    for depth, (before, after) in enumerate(pairwise(widths)):
        if depth > 1 and epsilon is not None:
            layers.append(nn.BatchNorm2d(before, epsilon))
        if depth:
            layers.append(nn.ReLU())
        layers.append(nn.Conv2d(before, after, 3, padding=1, bias=not biased or biased[depth]))
    return nn.Sequential(*layers)


def _convolutions(weights: Weights) -> list[int]:
    """The N of each convolution under `model.N`, in order."""
    found = (re.fullmatch(r"model\.(\d+)\.weight", k) for k, w in weights.items() if w.ndim == 4)
    return sorted(int(match[1]) for match in found if match)


def stack_widths(weights: Weights) -> list[int]:
    """The number of planes before, between and after the convolutions under `model.N`."""
    outputs = (len(weights[f"model.{index}.weight"]) for index in _convolutions(weights))
    return [weights["model.0.weight"].shape[1], *outputs]


def stack_biases(weights: Weights) -> list[bool]:
    """Whether each of the convolutions under `model.N` has a bias."""
    return [f"model.{index}.bias" in weights for index in _convolutions(weights)]


def normalised(weights: Weights) -> bool:
    return any(key.endswith(".running_var") for key in weights)


def renumbered(weights: Weights, layers: dict[str, int]) -> Weights:
    """Rename the weights of `layers` to `model.N`. Other keys stay, for an error to name."""
    moved = {}
    for key, tensor in weights.items():
        layer, _, part = key.rpartition(".")
        moved[f"model.{layers[layer]}.{part}" if layer in layers else key] = tensor
    return moved
