"""Spectra by matrix products, which take any size, where ONNX Runtime's DFT is slow at most.

A plane's spectrum is Hartley's, Σ x (cos + sin)(θ_down + θ_across). It is real and its own inverse,
and sampling folds it just as it folds Fourier's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ered_onnx._bundle.graph import Value
from ered_onnx._physics import fourier

_LONGEST = 1 << 20  # no memory holds the matrix of a longer side


@dataclass(frozen=True)
class Complex:
    real: Value
    imag: Value

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(a * c - b * d, a * d + b * c)

    def __matmul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(a @ c - b @ d, a @ d + b @ c)

    def each(self, function: Callable[[Value], Value]) -> "Complex":
        """A real linear function, of both parts."""
        return Complex(function(self.real), function(self.imag))

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def power(self) -> Value:
        return self.real * self.real + self.imag * self.imag


def waves(rows: Value, cols: Value, period: Value, dtype: Any = np.float32) -> Complex:
    """exp(2πi · row · col / period), for two vectors of whole numbers."""
    # The product is reduced while it is exact: in floats, a long side's phase would be lost.
    turns = (rows.reshape(-1, 1) * cols % period).cast(dtype) / period.cast(dtype)
    angle = turns * (2 * math.pi)
    # ONNX Runtime has long had a Sin in double precision, but no Cos.
    return Complex((angle + math.pi / 2).map("Sin"), angle.map("Sin"))


def transfer(kernel: Value, origin: tuple[Any, Any], grid: tuple[Value, Value]) -> Complex:
    """Fourier's spectrum of a kernel whose entry at `origin` moves nothing."""
    down, across = (
        waves(length.count_up(), first - side.count_up(), length)
        for side, first, length in zip(kernel.sides(), origin, grid, strict=True)
    )
    return down.each(lambda x: x @ kernel) @ across.each(lambda x: x.transpose(1, 0))


def fast(length: Value) -> Value:
    """The runtime's padded length. Products do not need it, but the result depends on it."""
    lengths = [1]
    while lengths[-1] < _LONGEST:
        lengths.append(fourier.fast(lengths[-1] + 1))
    table = length.like(lengths)
    return table.take((table < length).cast(np.int64).sum())


class Grid:
    """Spectra of C×H×W planes on a periodic grid."""

    def __init__(self, rows: Value, cols: Value) -> None:
        self.sides = (rows, cols)
        self._opposite = [(side - side.count_up()) % side for side in self.sides]
        pairs = (waves(side.count_up(), side.count_up(), side) for side in self.sides)
        self._down, self._across = (pair.real + pair.imag for pair in pairs)

    def _transform(self, planes: Value, factor: Value | float) -> Value:
        # Transforming each axis alone gives a product of waves; four mirror images give their sum.
        product = self._down @ (planes @ self._across)
        mirrored = product.take(self._opposite[1], -1)
        return (product + mirrored + (product - mirrored).take(self._opposite[0], -2)) * factor

    def forward(self, planes: Value) -> Value:
        return self._transform(planes, 0.5)

    def inverse(self, spectrum: Value) -> Value:
        return self._transform(spectrum, 0.5 / (self.sides[0] * self.sides[1]).cast())

    def filtered(self, spectrum: Value, gain: Complex) -> Value:
        """After a real filter whose Fourier spectrum is `gain`."""
        opposite = spectrum.take(self._opposite[0], -2).take(self._opposite[1], -1)
        return spectrum * gain.real - opposite * gain.imag

    def laplacian(self) -> Value:
        down, across = (
            (side.count_up().cast() * (math.pi / side.cast())).map("Sin") for side in self.sides
        )
        return 4 * ((down * down).reshape(-1, 1) + across * across)
