"""Writing ONNX nodes as arithmetic, with only those forms that mean the same from opset 13 on.

spox would not serve: its operators begin at opset 17, and a model is extended in its own opset.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, TypeVar

import numpy as np
import onnx
from onnx import helper, numpy_helper

LEAST_OPSET = 13
END = 2**62  # a slice's bound that lies beyond any axis
_SHARED_UP_TO = 64  # bytes of a constant that is stored once for all its uses in a scope
_Made = TypeVar("_Made")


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
    __iter__ = None  # indexing has no end that Python could see
    __add__, __radd__ = _arithmetic("Add"), _arithmetic("Add", reflected=True)
    __sub__, __rsub__ = _arithmetic("Sub"), _arithmetic("Sub", reflected=True)
    __mul__, __rmul__ = _arithmetic("Mul"), _arithmetic("Mul", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("Div"), _arithmetic("Div", reflected=True)
    #: For whole numbers from 0 up.
    __floordiv__, __rfloordiv__ = __truediv__, __rtruediv__
    __matmul__, __rmatmul__ = _arithmetic("MatMul"), _arithmetic("MatMul", reflected=True)
    __gt__, __lt__ = _arithmetic("Greater", gives=bool), _arithmetic("Less", gives=bool)
    __ge__ = _arithmetic("GreaterOrEqual", gives=bool)
    __mod__, __and__ = _arithmetic("Mod"), _arithmetic("And")
    at_least, at_most = _arithmetic("Max"), _arithmetic("Min")

    def __bool__(self) -> bool:
        raise TypeError("a value is not known until the graph runs")

    def __neg__(self) -> "Value":
        return self.map("Neg")

    def __pow__(self, exponent: float) -> "Value":
        """Raise it to a fixed power.

        The usual powers avoid Pow, which not every runtime has in double precision.
        """
        if exponent < 0:
            return 1 / self**-exponent
        if exponent in (0.5, 2):
            return self * self if exponent == 2 else self.map("Sqrt")
        return self.map("Pow", self.like(exponent))

    def __getitem__(self, key: Any) -> "Value":
        """As in NumPy, with slices in steps of 1 or with a single index."""
        cuts = key if isinstance(key, tuple) else (key,)
        axes = range(len(cuts))
        if cuts[0] is ...:
            cuts, axes = cuts[1:], range(1 - len(cuts), 0)
        if not isinstance(cuts[0], slice):
            (index,) = cuts
            return self.take(index, axes[0])
        assert all(cut.step is None for cut in cuts)
        starts = self.graph.ints(*(0 if cut.start is None else cut.start for cut in cuts))
        stops = self.graph.ints(*(END if cut.stop is None else cut.stop for cut in cuts))
        return self.map("Slice", starts, stops, list(axes))

    def like(self, other: Any) -> "Value":
        return other if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def map(self, op: str, *others: Any, **attributes: Any) -> "Value":
        return self.graph(op, self, *others, **attributes)

    def cast(self, dtype: Any = np.float32) -> "Value":
        if self.dtype == dtype:
            return self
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

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Value":
        """The sum over `axis`, or over every axis."""
        return self.map("ReduceSum", *([] if axis is None else [[axis]]), keepdims=int(keepdims))

    @property
    def shape(self) -> "Value":
        return self.map("Shape", dtype=np.int64)

    @property
    def real(self) -> "Value":
        return self

    def conj(self) -> "Value":
        return self

    def sides(self) -> tuple["Value", "Value"]:
        shape = self.shape
        return shape[-2], shape[-1]

    def take(self, places: Any, axis: int = 0) -> "Value":
        return self.map("Gather", places, axis=axis)

    def reshape(self, *shape: Any) -> "Value":
        return self.map("Reshape", self.graph.ints(*shape))

    def transpose(self, *order: int) -> "Value":
        return self.map("Transpose", perm=order)

    def pad(self, before: Sequence[Any], after: Sequence[Any], mode: str = "constant") -> "Value":
        return self.map("Pad", self.graph.ints(*before, *after), mode=mode)

    def count_up(self) -> "Value":
        """np.arange of this whole number."""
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
    """Builds an ONNX graph from operations on `Value`s.

    New nodes go to `proto`, which is the innermost loop or branch that is being written.
    """

    def __init__(self, name: str, prefix: str = "t") -> None:
        self.proto = onnx.GraphProto(name=name)
        self._names = (f"{prefix}{number}" for number in count())
        self._scopes: list[dict[Hashable, Any]] = [{}]

    def _fresh(self, dtype: Any) -> Value:
        return Value(self, next(self._names), np.dtype(dtype))

    def constant(self, content: Any, dtype: Any = np.float32, alone: bool = False) -> Value:
        array = np.asarray(content, dtype)
        # Not with an outer scope: shape inference does not see the content of what is stored there.
        shared = self._scopes[-1] if array.nbytes <= _SHARED_UP_TO and not alone else {}
        key = (array.dtype, array.shape, array.tobytes())
        if key not in shared:
            shared[key] = self._fresh(array.dtype)
            self.proto.initializer.append(numpy_helper.from_array(array, shared[key].name))
        return shared[key]

    def remembered(self, key: Hashable, make: Callable[[], _Made]) -> _Made:
        """What `make` gave for this key in this scope or in one around it, or else gives now."""
        for scope in self._scopes:
            if key in scope:
                return scope[key]
        self._scopes[-1][key] = made = make()
        return made

    def input(self, name: str, shape: Sequence[int | str]) -> Value:
        value = Value(self, name, np.dtype(np.float32))
        self.proto.input.append(value.describe(shape))
        return value

    def output(self, name: str, value: Value, shape: Sequence[int | str]) -> None:
        self.node("Identity", [value], [Value(self, name, value.dtype)])
        self.proto.output.append(Value(self, name, value.dtype).describe(shape))

    def node(self, op: str, inputs: Sequence[Any], outputs: Sequence[Value], **more: Any) -> None:
        """Add a node to the graph, and return its results.

        An input may be a value, None to leave it out, or what NumPy makes an array of.
        """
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
        outer, self.proto = self.proto, onnx.GraphProto(name=next(self._names))
        self._scopes.append({})
        yield self.proto
        self._scopes.pop()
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

    def scan(self, body: Callable[..., Value], *stacks: Value, shapes: Sequence[Any]) -> Value:
        """`body` of each entry of the stacks. `shapes` are its arguments' and its result's."""
        with self._inner() as proto:
            entries = [self._fresh(stack.dtype) for stack in stacks]
            proto.input.extend(map(Value.describe, entries, shapes))
            result = body(*entries)
            proto.output.append(result.describe(shapes[-1]))
        return self("Scan", *stacks, dtype=result.dtype, body=proto, num_scan_inputs=len(stacks))

    def maybe(self, condition: Value, change: Callable[[Value], Value], value: Value) -> Value:
        """`change(value)` if the condition holds, and otherwise `value`."""
        with self._inner() as changed:
            changed.output.append(change(value).describe())
        with self._inner() as kept:
            kept.output.append(value.map("Identity").describe())
        return self("If", condition, dtype=value.dtype, then_branch=changed, else_branch=kept)
