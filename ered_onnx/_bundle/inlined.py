"""Copying a model's graph into a bundle, with the steps that `Network` takes around a denoiser."""

import math
from collections.abc import Iterator

import numpy as np
import onnx

from ered_onnx._engine import contract
from ered_onnx._engine.contract import ModelInfo
from ered_onnx._engine.graph import LEAST_OPSET, Value
from ered_onnx._engine.network import MOST_GAIN
from ered_onnx.errors import ModelError


def _nested(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    yield graph
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from _nested(attribute.g)


def _rename(graph: onnx.GraphProto, prefix: str) -> None:
    """Prefix every name, since ONNX forbids one that an enclosing graph already has."""
    for inner in _nested(graph):
        del inner.value_info[:]
        for named in (*inner.input, *inner.output, *inner.initializer):
            named.name = prefix + named.name
        for node in inner.node:
            node.input[:] = [name and prefix + name for name in node.input]
            node.output[:] = [name and prefix + name for name in node.output]


class InlinedGraph:
    """A model with float32 outputs. A call copies its nodes and weights, so call it only once."""

    def __init__(self, model: onnx.ModelProto, prefix: str) -> None:
        self._graph, self._prefix = model.graph, prefix
        _rename(self._graph, prefix)

    def __call__(self, **inputs: Value) -> list[Value]:
        graph = next(iter(inputs.values())).graph
        for name, value in inputs.items():
            graph.node("Identity", [value], [Value(graph, self._prefix + name, value.dtype)])
        # Weights beside their nodes are constants that ONNX Runtime can repack.
        graph.proto.initializer.extend(self._graph.initializer)
        graph.proto.node.extend(self._graph.node)
        return [Value(graph, port.name, np.dtype(np.float32)) for port in self._graph.output]


class InlinedModel(InlinedGraph):
    """A denoiser. A bundle calls it in a loop's body, so that its weights are stored once."""

    def __init__(self, content: bytes, name: str, prefix: str) -> None:
        model = onnx.load_from_string(content)
        info = ModelInfo.from_metadata({entry.key: entry.value for entry in model.metadata_props})
        refusal = f"cannot bundle {name}:"
        if info is None:
            raise ModelError(f"{refusal} another tool exported it; use ered-onnx export")
        if info.conditioning == "blind":
            raise ModelError(f"{refusal} it is blind, so its own file is all that denoising needs")
        self.info, self.ir_version = info, model.ir_version
        standard = ("", "ai.onnx")
        for node in (node for inner in _nested(model.graph) for node in inner.node):
            if node.domain not in standard:
                operator = f"{node.domain}.{node.op_type}"
                raise ModelError(f"{refusal} {operator} is not a standard operator")
        self.opset = max(entry.version for entry in model.opset_import if entry.domain in standard)
        if self.opset < LEAST_OPSET:
            raise ModelError(f"{refusal} its opset is {self.opset}, and the least is {LEAST_OPSET}")
        super().__init__(model, prefix)

    def _run(self, batch: Value, sigma: Value, **extra: Value) -> Value:
        sigmas = sigma.map("Expand", batch.graph.ints(batch.shape[0]))
        return self(**{contract.IMAGE: batch, contract.SIGMA: sigmas}, **extra)[0]

    def _in_range(self, sigma: Value) -> Value:
        return sigma.clip(self.info.sigma_min / 255, self.info.sigma_max / 255)

    def denoise(self, planes: Value, sigma: Value, channels: int) -> Value:
        # Three copies of a grey plane have the noise of a colour image at σ√3 in its brightness.
        copies = max(self.info.channels // channels, 1)
        level, sides = sigma * math.sqrt(copies), planes.sides()
        batch = planes.map("Tile", [copies, 1, 1]) if copies > 1 else planes
        batch = batch.reshape(copies * channels // self.info.channels, self.info.channels, *sides)
        # Noise outside the model's range is brought inside by changing the contrast.
        supported = self._in_range(level)
        gain = (supported / level).at_most(MOST_GAIN)
        result = 0.5 + (self._run(0.5 + (batch - 0.5) * gain, supported) - 0.5) / gain
        result = batch + (result - batch) * (level * gain / supported)
        result = result.reshape(copies * channels, *sides)
        return result.sum(0, keepdims=True) / copies if copies > 1 else result

    def despeckle(self, logs: Value, sigma: Value, correlation: Value) -> Value:
        supported, sides = self._in_range(sigma), logs.sides()
        gain = (supported / sigma).at_least(1)
        extra = {contract.CORRELATION: correlation.reshape(1, 2)}
        result = self._run(logs.reshape(1, 1, *sides) * gain, supported, **extra)
        return result.reshape(1, *sides) / gain
