"""Chains of convolutions in 8-bit integers, for calls where the noise hides the rounding."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import onnx
from onnx.helper import make_node

from ered_onnx._engine.chains import Conv
from ered_onnx._engine.contract import IMAGE, Calibration
from ered_onnx._engine.graph import Value
from ered_onnx._engine.session import Session
from ered_onnx._types import Array

LEVELS, LARGEST_WEIGHT = 255, 127
#: The zero point of an image that enters a chain. Noise can make its values negative.
SOURCE_ZERO = 85
_SAME = {"pads": [1, 1, 1, 1], "kernel_shape": [3, 3]}
_LOWEST, _HIGHEST = -0.3, 1.3  # of an image that leaves a chain


class Scale(NamedTuple):
    """A tensor's quantisation: each value is its channel's step × (an integer − zero)."""

    steps: Array
    zero: int

    @classmethod
    def up_to(cls, peaks: Sequence[float] | Array, zero: int) -> "Scale":
        return cls(np.asarray(peaks, np.float32) / (LEVELS - zero), zero)


def measure_peaks(
    model: onnx.ModelProto, names: Sequence[str], calls: Iterable[Mapping[str, Array]]
) -> dict[str, Array]:
    """The largest magnitude in each channel of the named tensors, over these sets of inputs."""
    probe = onnx.ModelProto()
    probe.CopyFrom(model)
    del probe.graph.output[:]
    for name in names:
        probe.graph.node.append(make_node("Abs", [name], [f"{name}/abs"]))
        probe.graph.node.append(make_node("GlobalMaxPool", [f"{name}/abs"], [f"{name}/peak"]))
        probe.graph.output.add(name=f"{name}/peak")
    session = Session(probe.SerializeToString(), threads=1)
    seen = zip(*map(session.run_all, calls), strict=True)
    return {name: np.concatenate(x).max((0, 2, 3)) for name, x in zip(names, seen, strict=True)}


def weights(weight: Array, largest: int = LARGEST_WEIGHT) -> tuple[Array, Array]:
    """A convolution's weights as integers, and the scale of each output channel's.

    Each 3×3 filter keeps its sum through the rounding, so smooth areas get almost no error.
    """
    scale = np.maximum(abs(weight).max((1, 2, 3)) / largest, 1e-7).astype(np.float32)
    taps = (weight / scale[:, None, None, None]).reshape(-1, weight[0, 0].size)
    floor = np.floor(taps)
    rank = np.argsort(np.argsort(floor - taps, 1), 1)
    rounded_up = rank < np.round((taps - floor).sum(1, keepdims=True))
    return (floor + rounded_up).clip(-127, 127).reshape(weight.shape).astype(np.int8), scale


def convolve(x: Value, weight: Array, bias: Array, zeros: tuple[int, int], largest: int) -> Value:
    """Add a 3×3 convolution in integers, and return its result.

    From uint8 to uint8, with the zero points of the two. Saturating at 0 is a ReLU.
    """
    if spare := -weight.shape[1] % 4:  # the fast kernel takes channels in fours
        x = x.map("Pad", [0, 0, 0, 0, 0, spare, 0, 0])
        weight = np.pad(weight, [(0, 0), (0, spare), (0, 0), (0, 0)])
    whole, scale = weights(weight, largest)
    given = (1, zeros[0], whole, scale, 0 * scale, 1, zeros[1], np.round(bias / scale))
    types = ("f4", "u1", "i1", "f4", "i1", "f4", "u1", "i4")
    # ONNX Runtime may rewrite a node's zero points, and fails if another node shares them.
    parts = [x.graph.constant(*part, alone=True) for part in zip(given, types, strict=True)]
    return x.map("QLinearConv", *parts, **_SAME)


def _quantise(x: Value, zero: int, steps: Array) -> Value:
    x, step = (x, steps[0]) if np.ptp(steps) == 0 else (x / steps[:, None, None], 1)
    return x.map("QuantizeLinear", np.float32(step), np.uint8(zero), dtype=np.uint8)


def _dequantise(x: Value, zero: int, steps: Array) -> Value:
    uniform = np.ptp(steps) == 0
    step = np.float32(steps[0] if uniform else 1)
    x = x.map("DequantizeLinear", step, np.uint8(zero), dtype=np.float32)
    return x if uniform else x * steps[:, None, None]


def _in_integers(
    x: Value, chain: Sequence[Conv], scales: Sequence[Scale | None], top: int
) -> Value:
    """Add a chain of convolutions, in integers between the tensors that have a scale.

    `scales` are those of the source and of each result. None keeps an end in floating point.

    ReLU commutes with positive factors, so the steps are folded into the weights on either side.
    """
    x = _quantise(x, scales[0].zero, scales[0].steps) if scales[0] else x
    for layer, before, after in zip(chain, scales, scales[1:], strict=False):
        weight, bias = layer.weight * (before.steps[:, None, None] if before else 1), layer.bias
        if after:
            weight, bias = weight / after.steps[:, None, None, None], bias / after.steps
        if before and after:
            x = convolve(x, weight, bias, (before.zero, after.zero), top)
            continue
        x = _dequantise(x, before.zero, np.ones(1)) if before else x
        x = x.map("Conv", weight, bias, **_SAME)
        x = _quantise(x, after.zero, np.ones(1)) if after else x.map("Relu") if layer.relu else x
    return _dequantise(x, scales[-1].zero, scales[-1].steps) if scales[-1] else x


def covers(calibration: Calibration, chain: Sequence[Conv]) -> bool:
    """Whether all the chain's inner results have peaks, and some layer would run in int8."""
    inner = all(layer.target in calibration.peaks for layer in chain[:-1])
    return inner and (len(chain) > 2 or chain[0].source in calibration.peaks)


def rebuild(x: Value, chain: Sequence[Conv], calibration: Calibration) -> Value:
    """The chain's result, computed in int8 between the tensors that `calibration` has peaks for."""
    peaks, last, top = calibration.peaks, chain[-1], calibration.largest_weight
    scales = [
        Scale.up_to(peaks[layer.target], 0 if layer.relu else 128)
        if layer.target in peaks
        else None
        for layer in chain
    ]
    if not calibration.image_to_image:
        # A source has one step for all its channels: more gain nothing, and cost a pass.
        source = peaks.get(chain[0].source)
        first = None if source is None else Scale.up_to(np.full(len(source), max(source)), 128)
        return _in_integers(x, chain, [first, *scales], top)
    # Eight bits would show in an image, so each half of its range gets eight of its own.
    half, count = (_HIGHEST - _LOWEST) / 2, len(last.bias)
    bias = np.concatenate([last.bias - _LOWEST, last.bias - _LOWEST - half])
    halves = replace(last, weight=np.concatenate([last.weight] * 2), bias=bias)
    ends = Scale.up_to(peaks[IMAGE], SOURCE_ZERO), Scale.up_to([half] * 2 * count, 0)
    x = _in_integers(x, [*chain[:-1], halves], [ends[0], *scales[:-1], ends[1]], top)
    x = x[:, :count] + x[:, count:] + _LOWEST
    return x.map("Relu") if last.relu else x
