"""SpeckleNet: a small U-Net from speckled log intensity to log reflectivity.

It sees only differences of logs, so scaling a scene scales the result exactly: tiles need no
shared normalisation, and dark water is treated like bright land.
"""

import torch
from scipy.special import polygamma
from torch import Tensor, nn
from torch.nn import functional

from ered_onnx._engine.contract import ModelInfo
from ered_onnx.export._network import Choices, TorchDenoiser, Weights, filled

NAME = "SpeckleNet"
ANCHORS = ("heads.0.weight",)
GRID = 8
_MOST_LOOKS, _FEWEST_LOOKS = 128.0, 0.8
# The longest path takes 3 steps of 2 pixels, 4 of 4 and 6 of 8, from anywhere in a coarse cell.
_REACH = 3 * 2 + 4 * 4 + 6 * GRID + GRID - 1
_FEATURES = 2 * (4 + 8) + 3


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(functional.relu(self.first(x)))


def _blocks(width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(_Residual(width) for _ in range(count)))


def _coarsen(level: Tensor) -> tuple[Tensor, Tensor]:
    """The log of each 2×2 block's mean intensity, and its four pixels relative to that."""
    pixels = functional.pixel_unshuffle(level, 2)
    top = functional.max_pool2d(level, 2)
    mean = top + (pixels - top).exp().mean(1, keepdim=True).log()
    return mean, pixels - mean


def _features(mean: Tensor, detail: Tensor, noise: Tensor, condition: Tensor) -> Tensor:
    padded = functional.pad(mean, (1, 1, 1, 1), mode="replicate")
    cuts = (slice(None, -2), slice(1, -1), slice(2, None))
    around = [padded[:, :, cuts[i], cuts[j]] for i in range(3) for j in range(3) if i * j != 1]
    contrast = torch.cat([detail, torch.cat(around, 1) - mean], 1)
    # One copy resolves differences of the size of the noise, the other edges of tens of dB.
    fine = 3 * torch.tanh(contrast / (3 * noise))
    return torch.cat([fine, contrast / 3, condition + torch.zeros_like(mean)], 1)


class SpeckleNet(nn.Module):
    """(log intensity, its standard deviation, neighbour correlations) -> log reflectivity."""

    def __init__(self, widths: tuple[int, int, int] = (48, 64, 128)) -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.heads = nn.ModuleList(nn.Conv2d(_FEATURES, w, 3, padding=1) for w in widths)
        self.encoders = nn.ModuleList([_blocks(fine, 1), _blocks(middle, 1), _blocks(coarse, 2)])
        self.downs = nn.ModuleList([nn.Conv2d(fine, middle, 2, 2), nn.Conv2d(middle, coarse, 2, 2)])
        self.ups = nn.ModuleList([nn.Conv2d(middle, 4 * fine, 1), nn.Conv2d(coarse, 4 * middle, 1)])
        self.decoders = nn.ModuleList([_blocks(fine, 1), _blocks(middle, 2)])
        self.tail = nn.Conv2d(fine, 8, 3, padding=1)
        nn.init.zeros_(self.tail.weight)

    def forward(self, image: Tensor, sigma: Tensor, correlation: Tensor) -> Tensor:
        """Despeckle images whose sides are multiples of GRID."""
        sigma = sigma.reshape(-1, 1, 1, 1)
        condition = torch.cat([sigma.log() + 0.7, 3 * correlation.reshape(-1, 2, 1, 1)], 1)
        pyramid = [_coarsen(image)]
        for _ in self.downs:
            pyramid.append(_coarsen(pyramid[-1][0]))

        skips: list[Tensor] = []
        for depth, (mean, detail) in enumerate(pyramid):
            features = _features(mean, detail, sigma * 0.6**depth, condition)
            x = self.heads[depth](features.contiguous(memory_format=torch.channels_last))
            if depth:
                x = x + self.downs[depth - 1](skips[-1])
            skips.append(self.encoders[depth](x))
        x = skips.pop()
        for depth in (1, 0):
            x = self.decoders[depth](skips[depth] + functional.pixel_shuffle(self.ups[depth](x), 2))

        # The gate lets a point target through untouched, and shuts out speckle's long dark tail.
        out = self.tail(x).to(image.dtype)
        mean, detail = pyramid[0]
        blocks = mean + torch.sigmoid(out[:, :4]) * detail + sigma * out[:, 4:]
        return functional.pixel_shuffle(blocks, 2)


def _sigma(looks: float) -> float:
    """The standard deviation of the log of speckle, on the 0–255 scale."""
    return 255 * float(polygamma(1, looks)) ** 0.5


def load(weights: Weights, choices: Choices) -> TorchDenoiser | None:
    if weights["heads.0.weight"].shape[1] != _FEATURES:
        return None
    fine, middle, coarse = (len(weights[f"heads.{depth}.weight"]) for depth in range(3))
    low, high = choices.sigma_range(_sigma(_MOST_LOOKS), _sigma(_FEWEST_LOOKS))
    info = ModelInfo(
        architecture=NAME,
        channels=1,
        sigma_min=low,
        sigma_max=high,
        size_multiple=GRID,
        receptive_field=2 * _REACH + 1,
        noise="log-speckle",
    )
    return TorchDenoiser(filled(SpeckleNet((fine, middle, coarse)), weights), info)
