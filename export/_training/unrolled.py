"""The `fast` solver with periodic borders, differentiable in its schedule and its denoiser."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ered_onnx._physics.linear import OPPONENT
from ered_onnx._physics.speckle import LOG_GAIN, log_bias
from ered_onnx._solvers.schedule import features
from ered_onnx._types import Array

Network = Callable[[Tensor, Tensor], Tensor]  # (C×H×W picture, σ) -> picture
DataStep = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # (point, weight, smoothness, chroma)


def transfer(kernel: Array, side: int) -> Tensor:
    offsets = [np.arange(size) - size // 2 for size in kernel.shape]
    down, across = (np.exp(-2j * np.pi * np.outer(np.arange(side), o) / side) for o in offsets)
    return torch.from_numpy(down @ kernel @ across.T).to(torch.complex64)


def observe(picture: Tensor, kernel: Array, scale: int) -> Tensor:
    blurred = torch.fft.ifft2(torch.fft.fft2(picture) * transfer(kernel, picture.shape[-1]))
    return blurred.real[:, ::scale, ::scale]


def _iterate(
    values: Tensor,
    noise: float,
    start: Tensor,
    data_step: DataStep,
    network: Network,
    skip_first: bool = False,
) -> Tensor:
    estimate, removed = start, torch.zeros_like(start)
    for index, (sigma, weight, smoothness, chroma, memory) in enumerate(values):
        noisy = estimate
        if index or not skip_first:
            prior = (noise**2 * weight.exp(), noise**2 * smoothness.exp(), chroma.exp())
            noisy = data_step(estimate - memory * removed, *prior) + memory * removed
        estimate = network(noisy, sigma.exp())
        removed = noisy - estimate
    return estimate


def restore_linear(
    table: Tensor, observed: Tensor, kernel: Array, scale: int, noise: float, network: Network
) -> Tensor:
    """Deblur or super-resolve a square C×H×H picture."""
    channels, coarse, _ = observed.shape
    side = coarse * scale
    gain = transfer(kernel, side)
    curvature = 2 - 2 * torch.cos(2 * math.pi * torch.arange(side) / side)
    laplacian = curvature + curvature[:, None]
    colours = torch.from_numpy(OPPONENT) if channels == 3 else torch.ones(1, 1)

    def data_step(point: Tensor, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor:
        by_channel = torch.stack([torch.ones(()), chroma, chroma])[:channels, None, None]
        spread = 1 / (by_channel * (weight + smoothness * laplacian))
        power = (gain.abs() ** 2 * spread).reshape(channels, scale, coarse, scale, coarse)
        misfit = torch.tensordot(colours, observed - observe(point, kernel, scale), 1)
        dual = torch.fft.fft2(misfit) / (1 + power.mean((1, 3)))
        change = torch.fft.ifft2(dual.repeat(1, scale, scale) * gain.conj() * spread).real
        return point + torch.tensordot(colours.T, change, 1)

    values = table @ torch.from_numpy(features(noise, kernel, scale)).float()
    start = observed.mean((1, 2), keepdim=True).expand(-1, side, side)
    return _iterate(values, noise, start, data_step, network)


def restore_speckled(
    table: Tensor, observed: Tensor, looks: float, noise: float, network: Network
) -> Tensor:
    """Despeckle a 1×H×W log intensity centred on 0. `noise` is on the network's scale."""

    def data_step(point: Tensor, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor:
        x = torch.maximum(point, observed - 3)
        for _ in range(10):  # Newton's method
            ratio = (observed - x).exp()
            x = x - (looks * (1 - ratio) + weight * (x - point)) / (looks * ratio + weight)
        return x

    def in_logs(x: Tensor, sigma: Tensor) -> Tensor:
        return (network(0.5 + LOG_GAIN * x, sigma) - 0.5) / LOG_GAIN

    values = table @ torch.from_numpy(features(noise)).float()
    return _iterate(values, noise, observed - log_bias(looks), data_step, in_logs, skip_first=True)
