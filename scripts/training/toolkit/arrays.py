"""The array interface in PyTorch, which makes the `fast` method differentiable."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ered_onnx._arrays import Arrays, Eager, elementwise
from ered_onnx._types import Array


class TorchArrays(Eager):
    """The working precision is single."""

    exp, log = elementwise(math.exp, torch.exp), elementwise(math.log, torch.log)
    sin = elementwise(math.sin, torch.sin)
    minimum, maximum = elementwise(min, torch.clamp_max), elementwise(max, torch.clamp_min)

    def working(self, x: Any) -> Tensor:
        x = torch.as_tensor(x)
        return x.to(torch.complex64 if x.is_complex() else torch.float32)

    def double(self, x: Any) -> Tensor:
        x = torch.as_tensor(x)
        return x.to(torch.complex128 if x.is_complex() else torch.float64)

    def complex(self, real: Tensor, imag: Tensor) -> Tensor:
        return torch.complex(real, imag)

    def where(self, condition: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
        return torch.where(condition, chosen, otherwise)

    def arange(self, count: int) -> Tensor:
        return torch.arange(count)

    def concat(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        return torch.cat(list(parts), axis)

    def take(self, x: Tensor, places: Tensor, axis: int) -> Tensor:
        return x[(slice(None),) * axis + (places,)]

    def flip(self, x: Tensor, axis: int) -> Tensor:
        return x.flip(axis)

    def transposed(self, planes: Tensor) -> Tensor:
        return planes.mT

    def mix(self, matrix: Array, planes: Tensor) -> Tensor:
        return torch.tensordot(torch.tensor(matrix).to(planes.dtype), planes, 1)

    def rfft(self, planes: Tensor, length: int) -> Tensor:
        return torch.fft.rfft(planes, length, -1)

    def irfft(self, planes: Tensor, length: int) -> Tensor:
        return torch.fft.irfft(planes, length, -1)

    def fft(self, planes: Tensor, length: int) -> Tensor:
        return torch.fft.fft(planes, length, -2)

    def ifft(self, planes: Tensor, length: int) -> Tensor:
        return torch.fft.ifft(planes, length, -2)


TORCH: Arrays = TorchArrays()
