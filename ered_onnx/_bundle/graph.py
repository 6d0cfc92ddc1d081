"""Writing ONNX nodes as arithmetic, with only those forms that mean the same from opset 13 on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

LEAST_OPSET = 13
END = 2**62  # a slice's bound that lies beyond any axis


def _arithmetic(op: str, reflected: bool = False, gives: Any = None) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        operands = (self, self.like(other))
        return self.graph(op, *operands[:: -1 if reflected else 1], dtype=gives)

    return apply


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor that exists only when the graph runs. A number beside it takes its type."""

    graph: "Graph"
    name: str
    dtype: np.dtype

    __array_ufunc__ = None  # so that NumPy leaves `array * value` to this class
    __add__, __radd__ = _arithmetic("Add"), _arithmetic("Add", reflected=True)
    __sub__, __rsub__ = _arithmetic("Sub"), _arithmetic("Sub", reflected=True)
    __mul__, __rmul__ = _arithmetic("Mul"), _arithmetic("Mul", reflected=True)
    #: Whole numbers are divided towards zero.
    __truediv__, __rtruediv__ = _arithmetic("Div"), _arithmetic("Div", reflected=True)
    __matmul__, __rmatmul__ = _arithmetic("MatMul"), _arithmetic("MatMul", reflected=True)
    __gt__, __lt__ = _arithmetic("Greater", gives=bool), _arithmetic("Less", gives=bool)
    __ge__ = _arithmetic("GreaterOrEqual", gives=bool)
    __mod__, __and__ = _arithmetic("Mod"), _arithmetic("And")
    at_least, at_most = _arithmetic("Max"), _arithmetic("Min")

    def __bool__(self) -> bool:
        raise TypeError("a value is not known until the graph runs")

    def __neg__(self) -> "Value":
        return self.map("Neg")

    def __getitem__(self, key: slice | tuple[slice, ...]) -> "Value":
        """Slices of the last axes."""
        cuts = key if isinstance(key, tuple) else (key,)
        steps = [cut.step or 1 for cut in cuts]
        whole = [(0, END) if step > 0 else (-1, -END) for step in steps]
        starts = (w[0] if c.start is None else c.start for c, w in zip(cuts, whole, strict=True))
        stops = (w[1] if c.stop is None else c.stop for c, w in zip(cuts, whole, strict=True))
        ints = self.graph.ints
        return self.map("Slice", ints(*starts), ints(*stops), np.arange(-len(cuts), 0), steps)

    def like(self, other: Any) -> "Value":
        return other if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def map(self, op: str, *others: Any, **attributes: Any) -> "Value":
        return self.graph(op, self, *others, **attributes)

    def cast(self, dtype: Any = np.float32) -> "Value":
        return self.map("Cast", dtype=dtype, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def exp(self) -> "Value":
        return self.map("Exp")

    def log(self) -> "Value":
        return self.map("Log")

    def finite(self) -> "Value":
        return self.map("Abs") < np.inf

    def clip(self, low: Any, high: Any) -> "Value":
        return self.at_least(low).at_most(high)

    def where(self, condition: "Value", otherwise: Any) -> "Value":
        return self.graph("Where", condition, self, self.like(otherwise), dtype=self.dtype)

    def sum(self, *axes: int, keep: bool = False) -> "Value":
        """Over every axis, if none is named."""
        return self.map("ReduceSum", *([axes] if axes else []), keepdims=int(keep))

    def side(self, axis: int) -> "Value":
        return self.map("Shape", dtype=np.int64).take(axis)

    def sides(self) -> tuple["Value", "Value"]:
        return self.side(-2), self.side(-1)

    def take(self, places: Any, axis: int = 0) -> "Value":
        return self.map("Gather", places, axis=axis)

    def reshape(self, *shape: Any) -> "Value":
        return self.map("Reshape", self.graph.ints(*shape))

    def transpose(self, *order: int) -> "Value":
        return self.map("Transpose", perm=order)

    def pad(self, before: Sequence[Any], after: Sequence[Any], mode: str = "constant") -> "Value":
        return self.map("Pad", self.graph.ints(*before, *after), mode=mode)

    def count_up(self) -> "Value":
        """0, 1, … up to one less than this whole number."""
        return self.graph("Range", 0, self, 1)

    def checked(self, condition: "Value", message: str) -> "Value":
        """This value, or a failed run if the condition is false anywhere.

        ONNX cannot raise, but an impossible Reshape does, and the error quotes the node's name.
        """
        faults = condition.map("Not").cast().sum().at_most(1).cast(np.int64)
        # The optimiser would drop a Reshape that another follows, or that has one unknown side.
        shape = self.graph.ints(1 + faults, 1 + faults)
        return self + self.like([0]).map("Reshape", shape, name=message).sum()

    def describe(self, shape: Sequence[int | str] | None = None) -> onnx.ValueInfoProto:
        kind = helper.np_dtype_to_tensor_dtype(self.dtype)
        return helper.make_tensor_value_info(self.name, kind, shape)


class Graph:
    """New nodes go to `proto`, which is the innermost loop or branch that is being written."""

    def __init__(self, name: str) -> None:
        self.proto = onnx.GraphProto(name=name)
        self._numbers = count()

    def _fresh(self, dtype: Any) -> Value:
        return Value(self, f"t{next(self._numbers)}", np.dtype(dtype))

    def constant(self, content: Any, dtype: Any = np.float32) -> Value:
        array = np.asarray(content, dtype)
        value = self._fresh(array.dtype)
        self.proto.initializer.append(numpy_helper.from_array(array, value.name))
        return value

    def input(self, name: str, shape: Sequence[int | str]) -> Value:
        value = Value(self, name, np.dtype(np.float32))
        self.proto.input.append(value.describe(shape))
        return value

    def output(self, name: str, value: Value, shape: Sequence[int | str]) -> None:
        self.node("Identity", [value], [Value(self, name, value.dtype)])
        self.proto.output.append(Value(self, name, value.dtype).describe(shape))

    def node(self, op: str, inputs: Sequence[Any], outputs: Sequence[Value], **more: Any) -> None:
        """An input may be a value, None to leave it out, or what NumPy makes an array of."""
        names = [
            "" if x is None else (x if isinstance(x, Value) else self.constant(x, None)).name
            for x in inputs
        ]
        self.proto.node.append(helper.make_node(op, names, [x.name for x in outputs], **more))

    def __call__(self, op: str, *inputs: Any, dtype: Any = None, **attributes: Any) -> Value:
        """A node's one result. Its type is that of the first value, unless `dtype` says so."""
        first = next(x for x in inputs if isinstance(x, Value))
        result = self._fresh(first.dtype if dtype is None else dtype)
        self.node(op, inputs, [result], **attributes)
        return result

    def ints(self, *items: Any) -> Value:
        """A vector of whole numbers, of which some may be values."""
        if not any(isinstance(item, Value) for item in items):
            return self.constant(items, np.int64)
        return self(
            "Concat", *(x.reshape(1) if isinstance(x, Value) else [x] for x in items), axis=0
        )

    def top(self, vector: Value, number: Value) -> Value:
        """The `number` largest entries, in any order."""
        results = [self._fresh(vector.dtype), self._fresh(np.int64)]
        self.node("TopK", [vector, self.ints(number)], results, sorted=0)
        return results[0]

    @contextmanager
    def _inner(self) -> Iterator[onnx.GraphProto]:
        outer, self.proto = self.proto, onnx.GraphProto(name=f"g{next(self._numbers)}")
        yield self.proto
        self.proto = outer

    def loop(
        self, turns: Value | int, body: Callable[..., Sequence[Value]], *state: Value
    ) -> list[Value]:
        """`state = body(turn, *state)`, `turns` times. The body is stored once."""
        with self._inner() as proto:
            turn, going = self._fresh(np.int64), self._fresh(bool)
            inner = [self._fresh(value.dtype) for value in state]
            proto.input.extend([turn.describe([]), going.describe([])])
            proto.input.extend(value.describe() for value in inner)
            results = [value.map("Identity") for value in (going, *body(turn, *inner))]
            proto.output.extend(value.describe() for value in results)
        final = [self._fresh(value.dtype) for value in state]
        self.node("Loop", [turns, True, *state], final, body=proto)
        return final

    def maybe(self, condition: Value, change: Callable[[Value], Value], value: Value) -> Value:
        """`change(value)` if the condition holds, and otherwise `value`."""
        with self._inner() as changed:
            changed.output.append(change(value).describe())
        with self._inner() as kept:
            kept.output.append(value.map("Identity").describe())
        return self("If", condition, dtype=value.dtype, then_branch=changed, else_branch=kept)
