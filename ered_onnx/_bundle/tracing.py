"""Recording NumPy code in an ONNX graph, for arrays whose shape is known when it is written.

The noise estimator's features must be exactly those that its weights were fitted to, so a bundle
runs the estimator's own code on a `Traced` array. Only what that code needs is supported, and
NumPy raises a TypeError for the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ered_onnx._engine.graph import Value
from ered_onnx._types import Array

_OPERATORS = {
    **{"add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "power": "Pow"},
    **{"exp": "Exp", "log": "Log", "sqrt": "Sqrt", "tanh": "Tanh"},
    **{"minimum": "Min", "maximum": "Max", "matmul": "MatMul"},
}


def _zeros(x: Any) -> Array:
    """An array of the same shape, from which NumPy works out the shape of a result."""
    return np.broadcast_to(np.float32(0), getattr(x, "shape", ()))


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """A float32 `Value` that NumPy's functions take for an array."""

    def __init__(self, value: Value, shape: tuple[int, ...]) -> None:
        self.value, self.shape = value, shape

    def _node(self, op: str, operands: Sequence[Any], result: Array, **attributes: Any) -> Any:
        inputs = (x.value if isinstance(x, Traced) else self.value.like(x) for x in operands)
        if not result.size:  # it depends on nothing, and not every runtime takes empty tensors
            return result
        return Traced(self.value.graph(op, *inputs, **attributes), result.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in {"hypot", *_OPERATORS}:
            return NotImplemented
        if ufunc is np.hypot:
            return np.sqrt(operands[0] ** 2 + operands[1] ** 2)
        with np.errstate(all="ignore"):
            return self._node(_OPERATORS[ufunc.__name__], operands, ufunc(*map(_zeros, operands)))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.concatenate:
            result = function([_zeros(part) for part in args[0]], **options)
            return self._node("Concat", args[0], result, axis=options["axis"])
        return _FUNCTIONS[function](*args, **options) if function in _FUNCTIONS else NotImplemented

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        result = _zeros(self)[key]
        keys = key if isinstance(key, tuple) else (key,)
        cuts = [cut for cut in keys if cut is not None] or [...]
        if cuts[0] is ...:
            cuts[:1] = [slice(None)] * (len(self.shape) - len(cuts) + 1)
        slices = (cut if isinstance(cut, slice) else slice(cut, cut + 1 or None) for cut in cuts)
        starts, stops, steps = zip(*map(slice.indices, slices, self.shape), strict=True)
        if not result.size:
            return result
        part = self.value.map("Slice", starts, stops, range(len(cuts)), steps)
        return Traced(part.reshape(*result.shape), result.shape)

    @property
    def mT(self) -> "Traced":
        *batch, rows, cols = range(len(self.shape))
        return Traced(self.value.transpose(*batch, cols, rows), _zeros(self).mT.shape)

    T = mT  # of a matrix

    def reshape(self, *shape: int) -> "Traced":
        return Traced(self.value.reshape(*shape), _zeros(self).reshape(shape).shape)

    def astype(self, dtype: Any) -> "Traced":
        return Traced(self.value.cast(dtype), self.shape)

    def clip(self, low: float, high: float = np.inf) -> "Traced":
        return Traced(self.value.clip(low, high), self.shape)

    def sum(self, axis: int | tuple[int, ...]) -> "Traced":
        total = self.value.map("ReduceSum", np.atleast_1d(axis).astype(np.int64), keepdims=0)
        return Traced(total, _zeros(self).sum(axis).shape)

    def mean(self, axis: int | tuple[int, ...]) -> Any:
        return self.sum(axis) / np.take(self.shape, axis).prod()

    def min(self, axis: int) -> Any:
        return reduce(np.minimum, (_along(self, axis, index) for index in range(self.shape[axis])))


def _along(x: Traced, axis: int, cut: int | slice | None) -> Any:
    return x[(slice(None),) * (axis % len(x.shape)) + (cut,)]


def _stack(parts: Sequence[Any], axis: int) -> Any:
    return np.concatenate([x[(slice(None),) * axis + (None,)] for x in parts], axis=axis)


def _interp(x: Traced, knots: Array, values: Array) -> Any:
    ramps = ((x[..., None] - knots[:-1]) / np.diff(knots)).clip(0, 1)
    return values[0] + (ramps * np.diff(values)).sum(-1)


def _quantile(vector: Traced, shares: Sequence[float]) -> list[Traced]:
    """The nearest entry, without interpolating between two."""
    graph, ranks = vector.value.graph, (round((1 - q) * (len(vector) - 1)) + 1 for q in shares)
    largest = (graph.top(vector.value, graph.constant(rank, np.int64)) for rank in ranks)
    return [Traced(part.map("ReduceMin", keepdims=0), ()) for part in largest]


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.stack: _stack,
    np.interp: _interp,
    np.quantile: _quantile,
    np.diff: lambda x, axis: _along(x, axis, slice(1, None)) - _along(x, axis, slice(-1)),
    np.linalg.norm: lambda x, axis: np.sqrt((x * x).sum(axis)),
}
