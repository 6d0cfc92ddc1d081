"""The array interface that the `fast` method is written against, and NumPy's side of it.

PyTorch provides it for fitting, and the ONNX graph for bundles. Beside the functions here, shared
code may use arithmetic, `@`, slices with positive steps, `shape[-1]`, `real`, `imag`, `conj`,
`reshape` and `sum`. It may not branch on a tensor or a size, since a graph knows neither yet.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Protocol

import numpy as np

from ered_onnx._cores import own_cores
from ered_onnx._types import Array

#: An array, a number or a size, of whichever library is at work.
Tensor = Any

# SciPy's transforms are faster, but importing them takes longer than a small image's work.
_SCIPY_FROM = 700_000  # values
# Past this many real multiplications OpenBLAS starts threads, which then spin for a tenth of a
# second beside those of the denoiser and of other tiles.
_ONE_THREAD = 1 << 18


class Arrays(Protocol):
    def working(self, x: Any) -> Tensor:
        """Convert to the working precision. Complex values stay so, and all others become real."""

    def double(self, x: Any) -> Tensor: ...
    def integer(self, x: Tensor) -> Tensor:
        """A number from 0 up, rounded down to a size."""

    def complex(self, real: Tensor, imag: Tensor) -> Tensor: ...
    def arange(self, count: Tensor) -> Tensor: ...

    def exp(self, x: Tensor) -> Tensor: ...
    def log(self, x: Tensor) -> Tensor: ...
    def sin(self, x: Tensor) -> Tensor: ...
    def minimum(self, x: Tensor, other: Tensor) -> Tensor: ...
    def maximum(self, x: Tensor, other: Tensor) -> Tensor: ...
    def where(self, condition: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor: ...

    def concat(self, parts: Sequence[Tensor], axis: int) -> Tensor: ...
    def take(self, x: Tensor, places: Tensor, axis: int) -> Tensor: ...
    def flip(self, x: Tensor, axis: int) -> Tensor: ...

    def transposed(self, planes: Tensor) -> Tensor:
        """Swap the rows and columns of C×H×W planes."""

    def mix(self, matrix: Array, planes: Tensor) -> Tensor:
        """The matrix times the channels of each pixel."""

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        """`@`, for complex matrices with a side as long as an image's."""

    def rfft(self, planes: Tensor, length: Tensor) -> Tensor:
        """The real FFT of each row, after padding with zeros to `length`."""

    def fft(self, planes: Tensor, length: Tensor) -> Tensor:
        """The FFT of each column, padded with zeros to `length`. It may overwrite `planes`."""

    def irfft(self, planes: Tensor, length: Tensor) -> Tensor: ...
    def ifft(self, planes: Tensor, length: Tensor) -> Tensor: ...

    def fast_length(self, length: Tensor) -> Tensor:
        """The first of `fast_lengths` that is no shorter."""

    def loop(self, turns: Tensor, body: Callable[..., Sequence[Tensor]], *state: Tensor) -> Any:
        """Repeat `state = body(turn, *state)` for this many turns, and return the state."""


@cache
def fast_lengths() -> list[int]:
    """The lengths with a quick FFT: those with no prime factor above 11."""
    longest, lengths = 1 << 20, [1]
    for prime in (2, 3, 5, 7, 11):
        lengths = [n * prime**k for n in lengths for k in range(21) if n * prime**k <= longest]
    return sorted(lengths)


def elementwise(of_numbers: Callable[..., Any], of_arrays: Callable[..., Any]) -> Any:
    """Make a method that takes one function for plain numbers, and another for arrays.

    Python's numbers stay Python's, since a library's own scalars would widen an array.
    """

    def apply(*operands: Any) -> Any:
        plain = all(isinstance(x, int | float) for x in operands)
        return (of_numbers if plain else of_arrays)(*operands)

    return staticmethod(apply)


class Eager:
    """Sizes and loops, for a library that computes at once."""

    def integer(self, x: Tensor) -> int:
        return int(x if isinstance(x, int | float) else x.item())

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right

    def fast_length(self, length: int) -> int:
        lengths = fast_lengths()
        return lengths[bisect_left(lengths, length)] if length < lengths[-1] else length

    def loop(self, turns: int, body: Callable[..., Sequence[Tensor]], *state: Tensor) -> Any:
        result: Sequence[Tensor] = state
        for turn in range(turns):
            result = body(turn, *result)
        return result


class NumpyArrays(Eager):
    """For work in `dtype` on images of about `size` values."""

    exp, log = elementwise(math.exp, np.exp), elementwise(math.log, np.log)
    sin = elementwise(math.sin, np.sin)
    minimum, maximum = elementwise(min, np.minimum), elementwise(max, np.maximum)

    def __init__(self, dtype: Any = np.float64, size: int = 0) -> None:
        self._real, self._complex = np.dtype(dtype), np.result_type(dtype, np.complex64)
        self._large = size >= _SCIPY_FROM

    def working(self, x: Any) -> Array:
        return np.asarray(x, self._complex if np.iscomplexobj(x) else self._real)

    def double(self, x: Any) -> Array:
        return np.asarray(x, np.complex128 if np.iscomplexobj(x) else np.float64)

    def complex(self, real: Array, imag: Array) -> Array:
        return real + 1j * imag

    def where(self, condition: Array, chosen: Array, otherwise: Array) -> Array:
        return np.where(condition, chosen, otherwise)

    def arange(self, count: int) -> Array:
        return np.arange(count)

    def concat(self, parts: Sequence[Array], axis: int) -> Array:
        return np.concatenate(parts, axis)

    def take(self, x: Array, places: Array, axis: int) -> Array:
        return x.take(places, axis)

    def flip(self, x: Array, axis: int) -> Array:
        return np.flip(x, axis)

    def transposed(self, planes: Array) -> Array:
        return planes.swapaxes(1, 2)

    def mix(self, matrix: Array, planes: Array) -> Array:
        planes = np.ascontiguousarray(planes)
        parts = planes.view(planes.real.dtype)
        mixed = np.empty_like(parts)
        # A row at a time, or BLAS would start threads that spin beside the denoiser's.
        np.matmul(matrix.astype(parts.dtype), parts.swapaxes(0, 1), out=mixed.swapaxes(0, 1))
        return mixed.view(planes.dtype)

    def product(self, left: Array, right: Array) -> Array:
        """The product in real numbers, a few rows at a time, so that BLAS keeps to this thread."""
        real, (*batch, rows, inner), cols = left.real.dtype, left.shape, right.shape[-1]
        both = np.stack([right, 1j * right], -2).reshape(*right.shape[:-2], 1, 2 * inner, cols)
        step = min(max(_ONE_THREAD // (4 * inner * cols), 2), rows)
        padded = np.zeros((*batch, rows + -rows % step, inner), left.dtype)
        padded[..., :rows, :] = left
        blocks = padded.view(real).reshape(*batch, -1, step, 2 * inner)
        result = (blocks @ np.ascontiguousarray(both).view(real)).view(left.dtype)
        return result.reshape(*result.shape[:-3], -1, cols)[..., :rows, :]

    def rfft(self, planes: Array, length: int) -> Array:
        return self._transform("rfft", planes, length, -1)

    def irfft(self, planes: Array, length: int) -> Array:
        return self._transform("irfft", planes, length, -1)

    def fft(self, planes: Array, length: int) -> Array:
        return self._transform("fft", planes, length, -2)

    def ifft(self, planes: Array, length: int) -> Array:
        return self._transform("ifft", planes, length, -2)

    def _transform(self, name: str, values: Array, length: int, axis: int) -> Array:
        if self._large:
            from scipy import fft

            workers = own_cores() if values.size >= _SCIPY_FROM else 1
            return getattr(fft, name)(values, length, axis, overwrite_x=axis == -2, workers=workers)
        values = np.ascontiguousarray(values)  # NumPy's result would keep any other layout
        if name.startswith("i"):
            return getattr(np.fft, name)(values, length, axis)
        # Without a scaling, NumPy transforms single precision in double, at half the speed.
        spectrum = getattr(np.fft, name)(values, length, axis, "forward")
        spectrum *= length
        return spectrum


NUMPY: Arrays = NumpyArrays()
