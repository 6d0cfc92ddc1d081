"""From a PyTorch network to an ONNX graph that keeps the contract."""

import io
import threading

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper

from ered_onnx._engine.contract import CORRELATION, DENOISED, IMAGE, SIGMA, ModelInfo
from ered_onnx._files.quiet import quietly
from ered_onnx.export._network import TorchDenoiser
from ered_onnx.export._samples import round_up, sample

OPSET = 17
IR_VERSION = 8
_PADDED, _UNCROPPED = "frame/padded", "frame/uncropped"
_TRACING = threading.Lock()  # the exporter keeps its state in globals


def _trace(network: TorchDenoiser, first: str, last: str) -> onnx.ModelProto:
    side = round_up(32, network.info.size_multiple)
    inputs = sample(network.info, side, side + network.info.size_multiple, [0.3, 0.6])
    names = [first, *list(inputs)[1:]]
    axes = {name: {0: "batch"} for name in names}
    axes[first] = {0: "batch", 2: "rows", 3: "columns"}
    written = io.BytesIO()
    # The tracer warns of what might depend on the size. The check finds what does.
    with _TRACING, quietly(), torch.no_grad():
        # Unlike its successor, the tracing exporter writes opset 17 itself.
        torch.onnx.export(
            network.module,
            tuple(inputs.values()),
            written,  # type: ignore[arg-type]
            input_names=names,
            output_names=[last],
            dynamic_axes=axes,
            opset_version=OPSET,
            dynamo=False,
        )
    return onnx.load_from_string(written.getvalue())


def _add_frame(graph: onnx.GraphProto, multiple: int) -> None:
    """Repeat the last row and column up to the size multiple, and cut them off the result."""
    for name, values in {
        "multiples": [1, 1, multiple, multiple],
        "origin": [0, 0, 0, 0],
    }.items():
        graph.initializer.append(
            numpy_helper.from_array(np.array(values, np.int64), f"frame/{name}")
        )
    node = helper.make_node
    # With operands that are never negative, every provider's Mod means the same.
    padding = [
        node("Shape", [IMAGE], ["frame/shape"]),
        node("Mod", ["frame/shape", "frame/multiples"], ["frame/over"]),
        node("Sub", ["frame/multiples", "frame/over"], ["frame/short"]),
        node("Mod", ["frame/short", "frame/multiples"], ["frame/after"]),
        node("Concat", ["frame/origin", "frame/after"], ["frame/pads"], axis=0),
        node("Pad", [IMAGE, "frame/pads"], [_PADDED], mode="edge"),
    ]
    for index, step in enumerate(padding):
        graph.node.insert(index, step)
    graph.node.append(node("Slice", [_UNCROPPED, "frame/origin", "frame/shape"], [DENOISED]))


def _declare(graph: onnx.GraphProto, info: ModelInfo) -> None:
    # Declared anew, because the tracer drops an input that the network ignores.
    image: list[str | int] = ["batch", info.channels, "height", "width"]
    inputs: dict[str, list[str | int]] = {IMAGE: image, SIGMA: ["batch"]}
    if info.noise == "log-speckle":
        inputs[CORRELATION] = ["batch", 2]
    del graph.input[:], graph.output[:], graph.value_info[:]
    for name, shape in inputs.items():
        graph.input.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))
    graph.output.append(helper.make_tensor_value_info(DENOISED, TensorProto.FLOAT, image))


def _tidy(graph: onnx.GraphProto) -> None:
    # The tracer stores equal weights once, behind Identity nodes; a Conv should name its own.
    weights = {tensor.name for tensor in graph.initializer}
    aliases = {
        node.output[0]: node.input[0]
        for node in graph.node
        if node.op_type == "Identity" and node.input[0] in weights
    }
    nested = any(field.HasField("g") for node in graph.node for field in node.attribute)
    for node in list(graph.node):
        node.input[:] = [aliases.get(name, name) for name in node.input]
        node.ClearField("doc_string")  # a stack trace, with the paths of the exporting machine
        if node.output[0] in aliases and not nested:
            graph.node.remove(node)


def build_graph(network: TorchDenoiser) -> onnx.ModelProto:
    info = network.info
    if info.size_multiple == 1:
        graph = _trace(network, IMAGE, DENOISED).graph
    else:
        graph = _trace(network, _PADDED, _UNCROPPED).graph
        _add_frame(graph, info.size_multiple)
    _declare(graph, info)
    _tidy(graph)
    graph.name = info.architecture
    # No version numbers, so that the same weights give the same bytes.
    model = helper.make_model(
        graph,
        producer_name="ered-onnx",
        ir_version=IR_VERSION,
        opset_imports=[helper.make_opsetid("", OPSET)],
    )
    helper.set_model_props(model, info.to_metadata())
    return model
