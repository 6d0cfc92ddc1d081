"""DRUNet (Zhang et al., 2021): a residual U-Net of four scales, without biases."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ered_onnx._engine.contract import ModelInfo
from ered_onnx.export._architectures._activations import Activation, chosen_activation
from ered_onnx.export._network import Choices, TorchDenoiser, Weights, filled

NAME = "DRUNet"
ANCHORS = ("m_head.weight",)
GRID = 8


def _conv(before: int, after: int) -> nn.Conv2d:
    return nn.Conv2d(before, after, 3, padding=1, bias=False)


class Residual(nn.Module):
    def __init__(self, width: int, activation: Activation) -> None:
        super().__init__()
        self.res = nn.Sequential(_conv(width, width), activation.layer(), _conv(width, width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.res(x)


def with_sigma(image: Tensor, sigma: Tensor) -> Tensor:
    return torch.cat([image, sigma.reshape(-1, 1, 1, 1).expand_as(image[:, :1])], 1)


class DRUNet(nn.Module):
    def __init__(
        self, channels: int, widths: Sequence[int], blocks: int, activation: Activation
    ) -> None:
        super().__init__()
        self.channels = channels
        self.activation = activation
        #: How far, in pixels, the 3×3 convolutions of one arm of the U reach, and the body's.
        self.arm_reach = 1 + 2 * blocks * (1 + 2 + 4)
        self.body_reach = 2 * blocks * GRID

        def residuals(width: int) -> list[Residual]:
            return [Residual(width, activation) for _ in range(blocks)]

        self.m_head = _conv(channels + 1, widths[0])
        self.scales: list[tuple[nn.Sequential, nn.Sequential]] = []
        for scale in (1, 2, 3):
            fine, coarse = widths[scale - 1], widths[scale]
            down = nn.Sequential(*residuals(fine), nn.Conv2d(fine, coarse, 2, 2, bias=False))
            up = nn.Sequential(nn.ConvTranspose2d(coarse, fine, 2, 2, bias=False), *residuals(fine))
            self.add_module(f"m_down{scale}", down)
            self.add_module(f"m_up{scale}", up)
            self.scales.append((down, up))
        self.m_body = nn.Sequential(*residuals(widths[3]))
        self.m_tail = _conv(widths[0], channels)

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        """Denoise images whose sides are multiples of GRID."""
        skips = [self.m_head(with_sigma(image, sigma))]
        for down, _ in self.scales:
            skips.append(down(skips[-1]))
        x = self.m_body(skips[-1])
        for _, up in reversed(self.scales):
            x = up(x + skips.pop())
        return self.m_tail(x + skips.pop())


def read(weights: Weights, activation: Activation) -> DRUNet:
    # A body of a single block is saved without its index.
    weights = {key.replace("m_body.res.", "m_body.0.res."): w for key, w in weights.items()}
    blocks = len({key.split(".")[1] for key in weights if key.startswith("m_body.")})
    widths = [len(weights[f"m_down{scale}.0.res.0.weight"]) for scale in (1, 2, 3)]
    widths.append(len(weights["m_body.0.res.0.weight"]))
    return filled(DRUNet(len(weights["m_tail.weight"]), widths, blocks, activation), weights)


def load(weights: Weights, choices: Choices) -> TorchDenoiser:
    module = read(weights, chosen_activation(choices, "relu"))
    low, high = choices.sigma_range(0.0, 50.0)
    info = ModelInfo(
        architecture=NAME,
        channels=module.channels,
        sigma_min=low,
        sigma_max=high,
        size_multiple=GRID,
        # A pixel may sit anywhere in its cell of the coarsest grid.
        receptive_field=2 * (2 * module.arm_reach + module.body_reach + GRID - 1) + 1,
    )
    return TorchDenoiser(module, info)
