"""VolumeNet: a small denoiser of volumes, made of 2D convolutions, which are the quick ones.

Pairs of planes are the items of a batch, and some channels move to the next pair before each
block. The network sees two bands of detail, compressed, and says how much of each to remove.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

CONDITIONS = 6  # four traits, log σ, and whether the noise is white
_WIDTH, _COARSE_WIDTH = 32, 48


def _binomial(x: Tensor, gap: int) -> Tensor:
    """Smooth along each axis with 1, 2, 1, whose taps are `gap` voxels apart."""
    for axis in range(3):
        before = (slice(None),) * axis
        first, last = x[(*before, slice(1))], x[(*before, slice(-1, None))]
        padded = torch.cat([first] * gap + [x] + [last] * gap, axis)
        x = padded[(*before, slice(-2 * gap))] + padded[(*before, slice(2 * gap, None))] + x + x
    return x / 64


def _folded(x: Tensor) -> Tensor:
    """Z×Y×X as Z/2 × 8 × Y/2 × X/2."""
    return functional.pixel_unshuffle(x.reshape(-1, 2, x.shape[1], x.shape[2]), 2)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        self.modulation, self._moved = nn.Linear(32, 2 * width), width // 4
        self.modulation.weight.data *= 0.2

    def forward(self, x: Tensor, code: Tensor) -> Tensor:
        up, down, rest = (
            x[:, : self._moved],
            x[:, self._moved : 2 * self._moved],
            x[:, 2 * self._moved :],
        )
        mixed = torch.cat([torch.cat([up[1:], up[-1:]]), torch.cat([down[:1], down[:-1]]), rest], 1)
        gain, bias = self.modulation(code).reshape(2, -1, 1, 1)
        return x + self.second(torch.relu(self.first(mixed) * (1 + gain) + bias))


class VolumeNet(nn.Module):
    """From roots of light, with sides that are multiples of 2, 4 and 4, to the same."""

    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Linear(CONDITIONS, 32)
        self.head = nn.Conv2d(17, _WIDTH, 3, padding=1)
        self.before, self.after = _Block(_WIDTH), _Block(_WIDTH)
        self.down = nn.Conv2d(_WIDTH, _COARSE_WIDTH, 2, stride=2)
        self.coarse = nn.ModuleList(_Block(_COARSE_WIDTH) for _ in range(2))
        self.up = nn.Conv2d(_COARSE_WIDTH, 4 * _WIDTH, 1)
        self.tail = nn.Conv2d(_WIDTH, 24, 3, padding=1)

    def forward(self, volume: Tensor, sigma: Tensor, traits: Tensor) -> Tensor:
        code = torch.tanh(self.encode(torch.cat([traits, sigma.log() + 1])))
        smooth = _binomial(volume, 1)
        base = _binomial(smooth, 2)
        fine, broad, level = _folded(volume - smooth), _folded(smooth - base), _folded(base)
        bands = torch.cat([fine, broad], 1) / sigma
        brightness = (level.mean(1, keepdim=True).abs() + 0.5).log() - 1.5
        x = self.head(torch.cat([bands / (1 + bands.abs()).sqrt(), brightness], 1))
        x = self.before(x, code)
        coarse = self.down(x)
        for block in self.coarse:
            coarse = block(coarse, code)
        x = self.after(x + functional.pixel_shuffle(self.up(coarse), 2), code)
        own, of_fine, of_broad = self.tail(x).split(8, 1)
        change = 0.3 * sigma * own + fine * (functional.softsign(of_fine) - 0.3)
        change = functional.pixel_shuffle(change + 0.5 * broad * functional.softsign(of_broad), 2)
        return volume + change.reshape(volume.shape)
