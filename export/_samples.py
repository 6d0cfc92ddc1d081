"""Inputs to trace and to check a network on."""

import torch
from torch import Tensor

from ered_onnx._engine.contract import CORRELATION, IMAGE, SIGMA, ModelInfo


def sample(info: ModelInfo, height: int, width: int, positions: list[float]) -> dict[str, Tensor]:
    """Noisy images, one for each position (0 to 1) in the model's range of noise levels."""
    generator = torch.Generator().manual_seed(height * 1000 + width)
    shape = (len(positions), info.channels, height, width)
    sigma = (info.sigma_min + torch.tensor(positions) * (info.sigma_max - info.sigma_min)) / 255
    waves = torch.arange(height).reshape(-1, 1) / 7 + torch.arange(width) / 11
    phase = 2 * torch.pi * torch.rand((*shape[:2], 1, 1), generator=generator)
    noise = sigma.reshape(-1, 1, 1, 1) * torch.randn(shape, generator=generator)
    inputs = {IMAGE: 0.5 + 0.4 * torch.sin(waves + phase) + noise, SIGMA: sigma}
    if info.noise == "log-speckle":
        inputs[CORRELATION] = 0.6 * torch.rand((len(positions), 2), generator=generator)
    return inputs


def round_up(side: int, multiple: int) -> int:
    return side + -side % multiple


def odd_multiple(least: int, multiple: int) -> int:
    """The first side above `least` that is a multiple of `multiple`, and not of twice that."""
    return multiple * (least // multiple + 1 | 1)
