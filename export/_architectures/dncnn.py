"""DnCNN (Zhang et al., 2017): a plain chain that predicts a residual, and is not told σ."""

import re

from torch import Tensor, nn

from ered_onnx._engine.contract import ModelInfo
from ered_onnx.export._architectures._stack import (
    KAIR_EPSILON,
    TORCH_EPSILON,
    normalised,
    renumbered,
    stack,
    stack_biases,
    stack_widths,
)
from ered_onnx.export._network import Choices, TorchDenoiser, Weights, filled

NAME = "DnCNN"
_KAIR, _DEEPINV, _COMMON = ANCHORS = ("model.0.weight", "in_conv.weight", "dncnn.0.weight")


class DnCNN(nn.Module):
    def __init__(self, model: nn.Sequential, *, subtract: bool) -> None:
        super().__init__()
        self.model = model
        self.subtract = subtract

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        residual = self.model(image)
        return image - residual if self.subtract else image + residual


def _from_deepinv(weights: Weights) -> Weights:
    inner = len({key.split(".")[1] for key in weights if key.startswith("conv_list.")})
    layers = ["in_conv", *(f"conv_list.{index}" for index in range(inner)), "out_conv"]
    return renumbered(weights, {layer: 2 * depth for depth, layer in enumerate(layers)})


def load(weights: Weights, choices: Choices) -> TorchDenoiser | None:
    # The layouts differ in more than names: deepinv's predicts the negative of the noise. Some
    # classes with the keys `dncnn.N` return the image itself, which the export's trial finds.
    deepinv, common = _DEEPINV in weights, _COMMON in weights
    if deepinv:
        weights = _from_deepinv(weights)
    elif common:
        weights = {re.sub(r"^dncnn\.", "model.", key): tensor for key, tensor in weights.items()}
    widths = stack_widths(weights)
    if (widths[0], widths[-1]) not in ((1, 1), (3, 3)):
        return None
    biased = stack_biases(weights)
    epsilon = TORCH_EPSILON if common else KAIR_EPSILON
    model = stack(widths, biased, epsilon if normalised(weights) else None)
    layout = "deepinv, x + net(x)" if deepinv else f"{'dncnn.N' if common else 'KAIR'}, x - net(x)"
    choices.notes.append(f"layout: {layout}")
    level = 2.0 if deepinv else 25.0
    low, high = choices.sigma_range(level, level)
    info = ModelInfo(
        architecture=NAME,
        channels=widths[0],
        sigma_min=low,
        sigma_max=high,
        conditioning="blind" if low < high else "",
        receptive_field=2 * (len(widths) - 1) + 1,
    )
    return TorchDenoiser(filled(DnCNN(model, subtract=not deepinv), weights), info)
