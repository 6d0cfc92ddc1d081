"""Half precision for the convolutions and what lies between them.

All that touches the image itself (padding, the σ plane, a final x − net(x)) stays in float32:
it costs little time, and half precision resolves only 1/2048 near white.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ered_onnx.errors import ModelError

_HEAVY = {"Conv", "ConvTranspose", "Gemm", "MatMul"}
# All the inputs and outputs of each of these have one type, so they can follow their operands.
_FOLLOWERS = {
    *("Add", "Sub", "Mul", "Neg", "Sign", "Clip", "Exp", "Concat", "DepthToSpace"),
    *("Relu", "LeakyRelu", "Elu", "Softplus", "Sigmoid"),
}


def _half(name: str) -> str:
    return name and f"{name}/half"


def _reads(nodes: Iterable[onnx.NodeProto]) -> Iterator[str]:
    for node in nodes:
        yield from node.input
        for attribute in node.attribute:
            yield from _reads(attribute.g.node)


def _narrowed(tensor: onnx.TensorProto) -> onnx.TensorProto:
    values = numpy_helper.to_array(tensor)
    if np.abs(values).max(initial=0) > np.finfo(np.float16).max:
        raise ModelError(f"'{tensor.name}' is too large for half precision: export it as fp32")
    return numpy_helper.from_array(values.astype(np.float16), _half(tensor.name))


def halve(graph: onnx.GraphProto) -> None:
    weights = {tensor.name: tensor for tensor in graph.initializer}
    constants = {"", *weights, *(n.output[0] for n in graph.node if n.op_type == "Constant")}
    computed: set[str] = set()  # the values that half-precision nodes produce
    converted = {""}
    nodes: list[onnx.NodeProto] = []
    for node in graph.node:
        variable = set(node.input) - constants
        follows = node.op_type in _FOLLOWERS and variable and variable <= computed
        if node.op_type not in _HEAVY and not follows:
            nodes.append(node)
            continue
        for name in node.input:
            if name in computed or name in converted:
                continue
            converted.add(name)
            if name in weights:
                graph.initializer.append(_narrowed(weights[name]))
            else:
                nodes.append(
                    helper.make_node("Cast", [name], [_half(name)], to=TensorProto.FLOAT16)
                )
        result = node.output[0]
        computed.add(result)
        node.input[:] = [_half(name) for name in node.input]
        node.output[0] = _half(result)
        nodes += [node, helper.make_node("Cast", [_half(result)], [result], to=TensorProto.FLOAT)]

    # Most of the casts back, and the float32 weights, have no reader left.
    read = {*_reads(nodes), *(output.name for output in graph.output)}
    nodes = [node for node in nodes if node.output[0] not in computed - read]
    tensors = [tensor for tensor in graph.initializer if tensor.name in read]
    del graph.node[:], graph.initializer[:]
    graph.node.extend(nodes)
    graph.initializer.extend(tensors)
