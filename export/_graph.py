"""Framing the graph of a network's layers, so that the whole keeps the contract."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import onnx
from onnx import helper

from ered_onnx._engine.contract import CORRELATION, DENOISED, IMAGE, SIGMA, ModelInfo
from ered_onnx._engine.convention import Convention
from ered_onnx._engine.graph import Graph, Value
from ered_onnx.export._network import TorchDenoiser
from ered_onnx.export._trace import OPSET

IR_VERSION = 8
_Call = Callable[..., Value]  # of an image and its conditions: σ, and perhaps the correlation


def _nodes(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    """Every node, those of loops and branches included."""
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from _nodes(attribute.g)


def _rename(graph: onnx.GraphProto, names: Mapping[str, str]) -> None:
    for node in _nodes(graph):
        for ends in (node.input, node.output):
            ends[:] = [names.get(name, name) for name in ends]


def _tidy(graph: onnx.GraphProto) -> None:
    """Let each node name its own weights, and drop stack traces, which hold the user's paths."""
    weights = {tensor.name for tensor in graph.initializer}
    aliases = [n for n in graph.node if n.op_type == "Identity" and n.input[0] in weights]
    names = {node.output[0]: node.input[0] for node in aliases}
    for node in aliases:
        graph.node.remove(node)
    _rename(graph, names)
    for part in (*_nodes(graph), *graph.initializer):
        part.ClearField("doc_string")
        part.ClearField("metadata_props")


def _layers(traced: onnx.GraphProto, multiple: int, image: Value, *conditions: Value) -> Value:
    """Copy the traced graph into the one that is being written, and return its result."""
    layers = onnx.GraphProto()
    layers.CopyFrom(traced)
    _tidy(layers)
    if multiple > 1:
        rows, columns = image.sides()
        image = image.reshape(0, -1, rows // multiple, columns // multiple)
    values = zip((IMAGE, SIGMA, CORRELATION), (image, *conditions), strict=False)
    names = {f"network/{name}": value.name for name, value in values}
    _rename(layers, names)
    image.graph.proto.initializer.extend(layers.initializer)
    image.graph.proto.node.extend(layers.node)
    result = layers.output[0].name
    return Value(image.graph, names.get(result, result), image.dtype)


def _padded(call: _Call, multiple: int, image: Value, *conditions: Value) -> Value:
    """Repeat the last row and column up to the size multiple, and cut them off the result."""
    height, width = image.sides()
    # With operands that are never negative, every provider's Mod means the same.
    after = [(multiple - side % multiple) % multiple for side in (height, width)]
    return call(image.pad([0] * 4, [0, 0, *after], "edge"), *conditions)[..., :height, :width]


def _in_pieces(call: _Call, axis: int, size: int, margin: int, *inputs: Value) -> Value:
    """Cover an axis with pieces of one size, and keep all but `margin` where two of them meet."""
    image, step = inputs[0], size - 2 * margin
    length = image.shape[axis]
    last = (length - size).at_least(0)
    turns = (last + (step - 1)) // step + 1

    def cut(values: Value, start: Value | int, stop: Value | int) -> Value:
        return values.map("Slice", image.graph.ints(start), image.graph.ints(stop), [axis])

    def extend(turn: Value, done: Value) -> list[Value]:
        start = (turn * step).at_most(last)
        # An axis that is shorter than a piece repeats its last entry.
        places = (start + np.arange(size)).at_most(length - 1)
        piece = [x.take(places, axis) if axis == 0 or x is image else x for x in inputs]
        stop = length.where(turn + 1 >= turns, start + (size - margin))
        kept = cut(call(*piece), done.shape[axis] - start, stop - start)
        return [done.map("Concat", kept, axis=axis)]

    return image.graph.loop(turns, extend, cut(image, 0, 0))[0]


def frame(
    traced: onnx.GraphProto, network: TorchDenoiser, convention: Convention
) -> onnx.ModelProto:
    """A model that takes any batch and size, and returns the clean image with white at 1."""
    info, multiple = network.info, network.info.size_multiple
    call: _Call = partial(_layers, traced, multiple)
    for axis, size in zip((3, 2, 0), reversed(network.fixed), strict=True):
        if size:
            # At most half of a patch is overlap, and patches start on the network's grid.
            margin = min(size // 4, info.receptive_field // 2 + multiple - 1) // multiple * multiple
            call = partial(_in_pieces, call, axis, size, margin if axis else 0)
    if multiple > 1:
        call = partial(_padded, call, multiple)

    graph = Graph(info.architecture, "frame/")
    shape: list[str | int] = ["batch", info.channels, "height", "width"]
    inputs = [graph.input(IMAGE, shape), graph.input(SIGMA, ["batch"])]
    if info.noise == "log-speckle":
        inputs.append(graph.input(CORRELATION, ["batch", 2]))
    result = convention.applied_to(call)(*inputs)
    if result.name == IMAGE:  # a network that does nothing
        result = result.map("Identity")
    _rename(graph.proto, {result.name: DENOISED})
    graph.proto.output.append(Value(graph, DENOISED, result.dtype).describe(shape))
    # No version numbers, so that the same weights give the same bytes.
    return helper.make_model(
        graph.proto,
        producer_name="ered-onnx",
        ir_version=IR_VERSION,
        opset_imports=[helper.make_opsetid("", OPSET)],
    )


def serialised(model: onnx.ModelProto, info: ModelInfo) -> bytes:
    """The bytes of the model, with `info` as its metadata."""
    helper.set_model_props(model, info.to_metadata())
    return model.SerializeToString()
