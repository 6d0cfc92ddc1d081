"""The `Arrays` interface, implemented by adding nodes to an ONNX graph.

Fourier transforms are products with DFT matrices: ONNX Runtime's DFT is slow at most lengths.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ered_onnx._arrays import Tensor, elementwise, fast_lengths
from ered_onnx._engine.graph import END, Graph, Value
from ered_onnx._physics.blur.fourier import waves
from ered_onnx._types import Array


@dataclass(frozen=True)
class Complex:
    """A complex tensor as two real ones, since ONNX has no complex arithmetic."""

    real: Value
    imag: Value

    def _product(self, other: Tensor, times: Callable[[Tensor, Tensor], Value]) -> "Complex":
        if not isinstance(other, Complex):
            return _by_part(self, lambda x: times(x, other))
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(times(a, c) - times(b, d), times(a, d) + times(b, c))

    def __mul__(self, other: Tensor) -> "Complex":
        return self._product(other, Value.__mul__)

    def __matmul__(self, other: Tensor) -> "Complex":
        return self._product(other, Value.__matmul__)

    def __add__(self, other: Tensor) -> "Complex":
        imag = self.imag + other.imag if isinstance(other, Complex) else self.imag
        return Complex(self.real + other.real, imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __getitem__(self, key: Any) -> "Complex":
        return _by_part(self, lambda x: x[key])

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def reshape(self, *shape: Tensor) -> "Complex":
        sides = self.real.graph.ints(*shape)
        return _by_part(self, lambda x: x.map("Reshape", sides))

    def sum(self, axis: int, keepdims: bool = False) -> "Complex":
        return _by_part(self, lambda x: x.sum(axis, keepdims))


def _by_part(x: Tensor, function: Callable[[Value], Value]) -> Tensor:
    """Apply a real linear function to a real tensor, or to both parts of a complex one."""
    return Complex(function(x.real), function(x.imag)) if isinstance(x, Complex) else function(x)


def _real_parts(state: Sequence[Tensor]) -> list[Value]:
    return [part for x in state for part in ((x.real, x.imag) if isinstance(x, Complex) else (x,))]


def reflected(values: Value, reach: int) -> Value:
    """Pad by reflection. ONNX's Pad refuses an image that is narrower than `reach`."""
    for axis, side in zip((-2, -1), values.sides(), strict=True):
        period = (2 * side - 2).at_least(1)
        places = ((side + 2 * reach).count_up() - reach) % period
        values = values.take(places.at_most(period - places), axis)
    return values


class GraphArrays:
    """`Arrays` in single precision. Lengths are `Value`s: they are known only at run time."""

    exp, log = elementwise(math.exp, Value.exp), elementwise(math.log, Value.log)
    sin = elementwise(math.sin, lambda x: x.map("Sin"))
    minimum, maximum = elementwise(min, Value.at_most), elementwise(max, Value.at_least)
    complex = Complex

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def _cast(self, x: Any, dtype: Any) -> Tensor:
        if isinstance(x, Value | Complex):
            return _by_part(x, lambda part: part.cast(dtype))
        return self.graph.constant(x, dtype)

    def working(self, x: Any) -> Tensor:
        return self._cast(x, np.float32)

    def double(self, x: Any) -> Tensor:
        return self._cast(x, np.float64)

    def integer(self, x: Tensor) -> Value:
        return self._cast(x, np.int64)

    def where(self, condition: Value, chosen: Value, otherwise: Tensor) -> Value:
        return chosen.where(condition, otherwise)

    def arange(self, count: Tensor) -> Value:
        return self.integer(count).count_up()

    def concat(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        if isinstance(parts[0], Complex):
            real, imag = [x.real for x in parts], [x.imag for x in parts]
            return Complex(self.concat(real, axis), self.concat(imag, axis))
        return self.graph("Concat", *parts, axis=axis)

    def take(self, x: Tensor, places: Value, axis: int) -> Tensor:
        return _by_part(x, lambda part: part.take(places, axis))

    def flip(self, x: Tensor, axis: int) -> Tensor:
        return _by_part(x, lambda part: part.map("Slice", [-1], [-END], [axis], [-1]))

    def transposed(self, planes: Tensor) -> Tensor:
        return _by_part(planes, lambda part: part.transpose(0, 2, 1))

    def mix(self, matrix: Array, planes: Tensor) -> Tensor:
        return _by_part(
            planes, lambda x: (matrix @ x.reshape(len(matrix), -1)).map("Reshape", x.shape)
        )

    def _dft(self, length: Value, like: Tensor, half: bool = False) -> Complex:
        """The DFT matrix in the precision of `like`. `half` keeps the columns up to Nyquist."""
        dtype = like.real.dtype

        def build() -> Complex:
            columns = length // 2 + 1 if half else length
            return self._cast(waves(self, length.count_up(), columns.count_up(), length), dtype)

        return self.graph.remembered((length.name, dtype, half), build)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        # ONNX Runtime 1.22 to 1.24 would fuse a transposition into the product, and then have no
        # kernel for it in double precision. A Reshape that changes nothing keeps them apart.
        if left.real.dtype == np.float64:
            left = _by_part(left, lambda part: part.map("Reshape", part.shape))
        return left @ right

    def rfft(self, planes: Value, length: Value) -> Complex:
        matrix = self._dft(length, planes, half=True)[: planes.shape[-1]]
        return _by_part(matrix, lambda part: planes @ part)

    def irfft(self, planes: Complex, length: Value) -> Value:
        def build() -> Complex:
            # Every frequency but 0 and Nyquist also stands for its conjugate, so counts twice.
            twice = (2 * (length // 2 + 1).count_up() % length).at_most(1)
            matrix = self._dft(length, planes, half=True) * ((1 + twice).cast() / length.cast())
            return _by_part(matrix, lambda part: part.transpose(1, 0))

        matrix = self.graph.remembered((length.name, "irfft"), build)
        return planes.real @ matrix.real + planes.imag @ matrix.imag

    def _factored_dft(self, planes: Tensor, length: Value, inverse: bool) -> Complex:
        """Return the DFT of each column, or its inverse.

        Of each column, by one Cooley-Tukey step: a length a·b costs a + b products a value.
        """

        def factors() -> tuple[Value, Value, Complex, Complex]:
            sizes = 1 + self.integer(length.cast() ** 0.5).count_up()
            a = (sizes * (1 - (length % sizes).at_most(1))).map("ReduceMax", keepdims=0)
            b = length // a
            second = self.working(waves(self, length.count_up(), b.count_up(), length))
            second = _by_part(second, lambda part: part.reshape(b, a, b).transpose(1, 0, 2))
            return a, b, self._dft(a, planes), second

        a, b, first, second = self.graph.remembered((length.name, "factors"), factors)
        if inverse:
            first, second = first.conj() * (1 / length.cast()), second.conj()
        else:
            ends = self.graph.ints(0, 0, 0, 0, length - planes.real.shape[1], 0)
            planes = _by_part(planes, lambda part: part.map("Pad", ends))
        planes = second @ (first @ planes.reshape(0, a, -1)).reshape(0, a, b, -1)
        return _by_part(planes, lambda part: part.transpose(0, 2, 1, 3)).reshape(0, length, -1)

    # Only the margin's short columns come in double precision. One product suits them better.

    def fft(self, planes: Tensor, length: Value) -> Complex:
        if planes.real.dtype == np.float32:
            return self._factored_dft(planes, length, inverse=False)
        return self._dft(length, planes)[:, : planes.real.shape[-2]] @ planes

    def ifft(self, planes: Tensor, length: Value) -> Complex:
        if planes.real.dtype == np.float32:
            return self._factored_dft(planes, length, inverse=True)
        return (self._dft(length, planes).conj() * (1 / self.double(length))) @ planes

    def fast_length(self, length: Value) -> Value:
        """Pad as NumPy does. It saves no time here, but the result depends on the padding."""
        table = self.graph.remembered("lengths", lambda: length.like(fast_lengths()))
        return table.take((table < length).cast(np.int64).sum())

    def loop(self, turns: Tensor, body: Callable[..., Sequence[Tensor]], *state: Tensor) -> Any:
        def joined(parts: Sequence[Value]) -> list[Tensor]:
            rest = iter(parts)
            return [_by_part(x, lambda _: next(rest)) for x in state]

        def step(index: Value, *parts: Value) -> list[Value]:
            return _real_parts(body(index, *joined(parts)))

        return joined(self.graph.loop(turns, step, *_real_parts(state)))
