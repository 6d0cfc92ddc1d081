"""FFDNet (Zhang, Zuo and Zhang, 2018): a chain of convolutions on the pixel-unshuffled image."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ered_onnx._engine.contract import ModelInfo
from ered_onnx.export._architectures._stack import (
    KAIR_EPSILON,
    TORCH_EPSILON,
    normalised,
    renumbered,
    stack,
    stack_widths,
)
from ered_onnx.export._network import Choices, TorchDenoiser, Weights, filled

NAME = "FFDNet"
_KAIR, _DEEPINV = ANCHORS = ("model.0.weight", "blocks.0.0.weight")


def folded(image: Tensor, sigma: Tensor) -> Tensor:
    """What the first layer takes: the four pixels of each 2×2 block, and σ."""
    blocks = functional.pixel_unshuffle(image, 2)
    return torch.cat([blocks, sigma.reshape(-1, 1, 1, 1).expand_as(blocks[:, :1])], 1)


class FFDNet(nn.Module):
    """FFDNet with these `widths` between its layers, by default the published colour network's."""

    def __init__(
        self, channels: int = 3, widths: Sequence[int] = (96,) * 11, epsilon: float | None = None
    ) -> None:
        super().__init__()
        self.model = stack([4 * channels + 1, *widths, 4 * channels], epsilon=epsilon)

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        """Denoise images whose sides are even."""
        return functional.pixel_shuffle(self.model(folded(image, sigma)), 2)


def _from_deepinv(weights: Weights) -> Weights:
    last = max(int(key.split(".")[1]) for key in weights if key.startswith("blocks."))
    step = 3 if normalised(weights) else 2
    layers = {"blocks.0.0": 0, f"blocks.{last}": 2 + step * (last - 1)}
    for block in range(1, last):
        for part in range(step - 1):
            layers[f"blocks.{block}.{part}"] = 2 + step * (block - 1) + part
    moved = dict(renumbered(weights, layers))
    # That layout folds the σ plane too, into four equal planes: one with their summed weights does.
    head = moved[_KAIR].float()
    moved[_KAIR] = torch.cat([head[:, :-4], head[:, -4:].sum(1, keepdim=True)], 1)
    tail = f"model.{layers[f'blocks.{last}']}"
    moved.setdefault(f"{tail}.bias", torch.zeros(len(moved[f"{tail}.weight"])))
    return moved


def load(weights: Weights, choices: Choices) -> TorchDenoiser | None:
    epsilon = KAIR_EPSILON
    if _DEEPINV in weights:
        weights, epsilon = _from_deepinv(weights), TORCH_EPSILON
        choices.notes.append("no residual connection and no instance normalisation (assumed)")
    widths = stack_widths(weights)
    if (widths[0], widths[-1]) not in ((5, 4), (13, 12)):
        return None
    channels, depth = widths[-1] // 4, len(widths) - 1
    module = FFDNet(channels, widths[1:-1], epsilon if normalised(weights) else None)
    low, high = choices.sigma_range(0.0, 75.0)
    # Each layer reaches one 2×2 block further, and a pixel may sit on either side of its own.
    reach = 2 * depth + 1
    info = ModelInfo(
        architecture=NAME,
        channels=channels,
        sigma_min=low,
        sigma_max=high,
        size_multiple=2,
        receptive_field=2 * reach + 1,
    )
    return TorchDenoiser(filled(module, weights), info)
