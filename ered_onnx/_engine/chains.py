"""Finding chains of 3×3 convolutions in a graph, and putting other nodes in their place."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ered_onnx._engine.graph import Graph, Value
from ered_onnx._types import Array

_PLAIN = {"strides": [1, 1], "dilations": [1, 1], "group": 1, "auto_pad": b"NOTSET"}


@dataclass(frozen=True)
class Conv:
    """A convolution that keeps the size, with the ReLU that may follow it."""

    weight: Array
    bias: Array
    relu: bool
    source: str
    target: str
    nodes: tuple[int, ...]


def _reads(graph: onnx.GraphProto) -> Iterator[str]:
    """The name of a tensor for each time that it is read, in subgraphs too."""
    yield from (output.name for output in graph.output)
    for node in graph.node:
        yield from node.input
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from _reads(attribute.g)


def _layers(graph: onnx.GraphProto, readers: Counter[str]) -> Iterator[Conv]:
    stored = {tensor.name: tensor for tensor in graph.initializer}
    relus = {node.input[0]: i for i, node in enumerate(graph.node) if node.op_type == "Relu"}
    for index, node in enumerate(graph.node):
        if node.op_type != "Conv" or any(name not in stored for name in node.input[1:]):
            continue
        settings = {a.name: helper.get_attribute_value(a) for a in node.attribute}
        weight, *bias = (numpy_helper.to_array(stored[name]) for name in node.input[1:])
        if (
            weight.shape[2:] == (3, 3)
            and weight.dtype == np.float32
            and settings.get("pads") == [1, 1, 1, 1]
            and all(settings.get(key, value) == value for key, value in _PLAIN.items())
        ):
            relu = node.output[0] in relus and readers[node.output[0]] == 1
            nodes = (index, relus[node.output[0]]) if relu else (index,)
            offset = bias[0] if bias else np.zeros(len(weight), np.float32)
            yield Conv(weight, offset, relu, node.input[0], graph.node[nodes[-1]].output[0], nodes)


def find_chains(graph: onnx.GraphProto) -> list[list[Conv]]:
    """Sequences of convolutions in which each result is read only by the next."""
    readers = Counter(_reads(graph))
    by_end: dict[str, list[Conv]] = {}
    for layer in _layers(graph, readers):
        before = by_end.pop(layer.source, []) if readers[layer.source] == 1 else []
        by_end[layer.target] = [*before, layer]
    return list(by_end.values())


def replace_chains(
    model: onnx.ModelProto,
    chains: Sequence[Sequence[Conv]],
    rebuild: Callable[[Value, Sequence[Conv]], Value],
) -> None:
    """Swap each chain for what `rebuild` makes of its source."""
    graph, build = model.graph, Graph(model.graph.name, "ered_prepared_")
    replaced = {index for chain in chains for layer in chain for index in layer.nodes}
    starts = {chain[0].nodes[0]: chain for chain in chains}
    for index, node in enumerate(graph.node):
        if index in starts:
            chain = starts[index]
            source = Value(build, chain[0].source, np.dtype(np.float32))
            target = replace(source, name=chain[-1].target)
            build.node("Identity", [rebuild(source, chain)], [target])
        elif index not in replaced:
            build.proto.node.append(node)
    # Only the weights that the new nodes read are kept.
    rebuilt = helper.make_graph(build.proto.node, graph.name, graph.input, graph.output)
    needed = set(_reads(rebuilt))
    rebuilt.initializer.extend(
        t for t in (*graph.initializer, *build.proto.initializer) if t.name in needed
    )
    graph.CopyFrom(rebuilt)
