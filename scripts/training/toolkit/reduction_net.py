"""ReductionNet: from patches of a small image to the blur and the noise that made it.

The blur is a mixture of the usual resizers' transfer functions. Each comes in three branches:
plain, behind a Gaussian lens, and followed by an unsharp mask. So every output is a valid blur.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ered_onnx._physics.blur.deconvolution import OPPONENT
from ered_onnx._types import Array
from toolkit.resizers import RESIZERS

_FILTERS, _POOLS, _POOLED, _HIDDEN = 48, 4, 32, 160
_LEAST_ENERGY = 1e-8  # relative to the square of the patches' spread
_GLARE = 10.0  # the energy above which a place is passed over; photographs stay under 3
# How strongly each pool prefers high contrast before any training. The first looks for noise.
_PREFERENCES = (-0.25, 0.0, 0.25, 0.5)
_SCALES = range(2, 9)


class Reading(NamedTuple):
    """What the network makes of B images."""

    #: B×3×resizers: the logits of the mixture, by branch.
    logits: Tensor
    #: B×3: the lens's covariance, as the entries (yy, xy, xx) of its Cholesky factor.
    lens: Tensor
    #: B×2: the unsharp mask's amount and width.
    unsharp: Tensor
    #: B×2: the logs of the noise's deviation in the channels' mean, and about it.
    log_errors: Tensor
    #: B: the logit that the image was compressed.
    compressed: Tensor


def _derivative_filters() -> Tensor:
    """Where the first layer starts: binomial derivatives of every order in brightness, and of some
    in colour. High orders are amplified, since images have little fine detail."""
    profiles = [np.poly([1] * order + [-1] * (5 - order)) for order in range(6)]
    profiles = [profile / np.linalg.norm(profile) for profile in profiles]
    in_colour = [(0, 1), (1, 0), (1, 2), (2, 1), (3, 3), (5, 5), (2, 4)]
    kinds = [(0, i, j) for i in range(6) for j in range(6) if i + j]
    kinds += [(colour, i, j) for i, j in in_colour for colour in (1, 2)]
    filters = [
        0.06 * (1 + i + j) * np.einsum("c,y,x->cyx", OPPONENT[colour], profiles[i], profiles[j])
        for colour, i, j in kinds[:_FILTERS]
    ]
    return torch.tensor(np.array(filters, np.float32)) + 0.002 * torch.randn(_FILTERS, 3, 6, 6)


def _spread(patches: Tensor) -> Tensor:
    """A usual contrast of each image, which neither a very bright object nor blank paper moves."""
    steps = (patches[..., 1:, 1:] - patches[..., :-1, :-1]).abs()
    roots, count = (x.sum((1, 2, 3, 4), keepdim=True) for x in (steps.sqrt(), steps.sign()))
    return 4 * (roots / count.clamp(min=1)).square() + 1e-12


class ReductionNet(nn.Module):
    preferences: Tensor
    scale_codes: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Conv2d(3, _FILTERS, 6, 2, bias=False)
        self.near, self.far = nn.Conv2d(_FILTERS, 48, 3), nn.Conv2d(48, 63, 3, 2)
        self.mix, self.pools = (
            nn.Conv2d(64 + _FILTERS, 96, 1),
            nn.Conv2d(96, _POOLS * (1 + _POOLED), 1),
        )
        codes = [[math.log(s / 4), s % 2 - 0.5, s == 2, s == 3] for s in _SCALES]
        self.first = nn.Linear(_POOLS * (1 + _POOLED) + len(codes[0]), _HIDDEN)
        self.second = nn.Linear(_HIDDEN, _HIDDEN)
        self.last = nn.Linear(_HIDDEN, 3 * len(RESIZERS) + 8)
        self.register_buffer("preferences", torch.tensor(_PREFERENCES)[:, None])
        self.register_buffer("scale_codes", torch.tensor(codes))
        with torch.no_grad():
            for layer in (self.near, self.far, self.mix, self.first, self.second):
                nn.init.kaiming_normal_(layer.weight)
            self.filters.weight.copy_(_derivative_filters())

    def forward(self, patches: Tensor, scale: Tensor) -> Reading:
        """`patches` is B×N×3×h×w, N of each image, and `scale` has B entries."""
        count = patches.shape[0]
        patches = patches - patches.mean((3, 4), keepdim=True)
        spread = _spread(patches)
        weight = self.filters.weight - self.filters.weight.mean((2, 3), keepdim=True)
        planes = (patches / spread).flatten(0, 1)
        if self.training:
            planes = planes.contiguous(memory_format=torch.channels_last)
        responses = functional.conv2d(planes, weight, stride=2)
        # Dividing by the local energy leaves the shape of an edge, without its contrast.
        powers = responses.square() + _LEAST_ENERGY
        energy = powers.mean(1, keepdim=True)
        features = self.far(self.near(responses.abs() * energy.rsqrt() - 0.7).relu()).relu()
        powers = functional.avg_pool2d(powers, 5, 2)
        energy = powers.mean(1, keepdim=True)
        spectrum = 0.5 * (powers / energy + 1e-4).log() + 0.7
        glaring, energy = (energy > _GLARE).float(), energy.clamp(max=_GLARE)
        relative = (energy / energy.mean((2, 3), keepdim=True)).log()
        features = self.pools(self.mix(torch.cat([features, spectrum, 0.4 * relative], 1)).relu())

        features = features.permute(0, 2, 3, 1).reshape(count, -1, _POOLS, 1 + _POOLED)
        features, level = features.transpose(1, 2), energy.log().reshape(count, 1, -1)
        heed = features[..., 0] + self.preferences * level - 30 * glaring.reshape(count, 1, -1)
        attention = heed.softmax(2)
        pooled = (attention[:, :, None] @ features[..., 1:]).flatten(1)
        levels = (attention * level).sum(2)
        contrasts = 0.3 * (levels - levels.mean(1, keepdim=True))
        hidden = self.first(torch.cat([pooled, contrasts, self.scale_codes[scale - 2]], 1)).relu()
        out = self.last(hidden + self.second(hidden).relu())

        lens = 0.6 * (0.3 * out[:, :3]).exp()
        return Reading(
            logits=out[:, 8:].reshape(count, 3, -1),
            lens=torch.stack([lens[:, 0], 0.15 * out[:, 1], lens[:, 2]], 1).clamp(-1.5, 1.5),
            unsharp=1.6 * out[:, 3:5].sigmoid(),
            log_errors=out[:, 5:7] + levels[:, :1] / 2 + spread.reshape(count, 1).log(),
            compressed=out[:, 7],
        )


class Transfer(nn.Module):
    """A reading's transfer function, B×F×F, on F frequencies in cycles per small pixel."""

    frequencies: Tensor
    resizers: Tensor
    #: For each scale, 1 at the frequencies that the large image can hold.
    bands: Tensor

    def __init__(self, frequencies: Array) -> None:
        super().__init__()
        tables = {
            "frequencies": frequencies,
            "resizers": [[r.transfer(frequencies, s) for r in RESIZERS.values()] for s in _SCALES],
            "bands": [abs(frequencies) < s / 2 for s in _SCALES],
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(np.array(table, np.float32)))

    def forward(self, reading: Reading, scale: Tensor) -> Tensor:
        shares = reading.logits.flatten(1).softmax(1).reshape(-1, 3, len(RESIZERS), 1)
        profiles = self.resizers[scale - 2][:, None]
        branches = (shares * profiles).transpose(2, 3) @ profiles
        down, across = self.frequencies[:, None], self.frequencies
        lens, unsharp = reading.lens[..., None, None], reading.unsharp[..., None, None]
        blur = _gaussian(lens[:, 0] * down + lens[:, 1] * across, lens[:, 2] * across)
        # The mask is applied to the small image, so its transfer function has period 1.
        folded = self.frequencies - self.frequencies.round()
        mask = 1 - _gaussian(unsharp[:, 1] * folded[:, None], unsharp[:, 1] * folded)
        return branches[:, 0] + branches[:, 1] * blur + branches[:, 2] * (1 + unsharp[:, 0] * mask)


def _gaussian(first: Tensor, second: Tensor) -> Tensor:
    """A Gaussian's transfer function, given width × frequency along two axes."""
    return (-2 * math.pi**2 * (first * first + second * second)).exp()
