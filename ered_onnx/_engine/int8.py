"""A ReLU chain in 8-bit integers, for calls where the noise hides the error."""

from collections.abc import Mapping, Sequence

import numpy as np

from ered_onnx._engine.chains import Conv
from ered_onnx._engine.contract import IMAGE
from ered_onnx._engine.graph import Value
from ered_onnx._types import Array

SAME = {"pads": [1, 1, 1, 1], "kernel_shape": [3, 3]}
LEVELS, LARGEST_WEIGHT = 255, 127
#: The integer that stands for 0 in a chain's source, which noise can make negative.
SOURCE_ZERO = 85
_LOWEST, _HIGHEST = -0.3, 1.3  # of a result that is an image


def _rounded(weight: Array) -> Array:
    """Round so that each filter keeps its sum: smooth areas then feel almost no error."""
    taps = weight.reshape(-1, weight[0, 0].size)
    floor = np.floor(taps)
    rank = np.argsort(np.argsort(floor - taps, 1), 1)
    rounded_up = rank < np.round((taps - floor).sum(1, keepdims=True))
    return (floor + rounded_up).clip(-127, 127).reshape(weight.shape).astype(np.int8)


def weights(weight: Array, largest: int = LARGEST_WEIGHT) -> tuple[Array, Array, Array]:
    """A convolution's weights as QLinearConv takes them: integers, their scales and their zeros."""
    scale = np.maximum(abs(weight).max((1, 2, 3)) / largest, 1e-7).astype(np.float32)
    return _rounded(weight / scale[:, None, None, None]), scale, np.zeros(len(scale), np.int8)


def _convolved(x: Value, zero: int, weight: Array, bias: Array) -> Value:
    """From integers to integers. Saturating at 0 is the ReLU."""
    whole, scale, zeros = weights(weight)
    given = (1.0, zero, whole, scale, zeros, 1.0, 0, np.round(bias / scale))
    types = ("f4", "u1", "i1", "f4", "i1", "f4", "u1", "i4")
    # ONNX Runtime may rewrite a node's zeros, and fails if another node shares them.
    parts = [
        x.graph.constant(part, np.dtype(kind), alone=True)
        for part, kind in zip(given, types, strict=True)
    ]
    return x.map("QLinearConv", *parts, **SAME)


def _in_two_halves(x: Value, weight: Array, bias: Array) -> Value:
    """Eight bits would show in an image, so each half of its range has eight of its own."""
    step, count = (_HIGHEST - _LOWEST) / (2 * LEVELS), len(weight)
    offsets = np.concatenate([(bias - _LOWEST) / step - half * LEVELS for half in (0, 1)])
    x = _convolved(x, 0, np.concatenate([weight, weight]) / step, offsets)
    x = x.map("DequantizeLinear", np.float32(step), np.uint8(0), dtype=np.float32)
    return x[:, :count] + x[:, count:] + _LOWEST


def rebuild(x: Value, chain: Sequence[Conv], peaks: Mapping[str, Sequence[float]]) -> Value:
    """`peaks` holds the largest value of each channel of each inner result, by tensor name. If it
    has those of the chain's source under IMAGE, the chain leads to an image, wholly in integers.

    ReLU commutes with positive factors, so each channel gets its own step: the steps are folded
    into the weights on either side, and the graph itself quantises with a scale of 1.
    """
    steps = [np.array(peaks[layer.target], np.float32) / LEVELS for layer in chain[:-1]]
    unit = (np.float32(1), np.uint8(0))
    first, last = chain[0], chain[-1]
    weight, bias = first.weight / steps[0][:, None, None, None], first.bias / steps[0]
    if IMAGE in peaks:
        own = np.array(peaks[IMAGE], np.float32)[:, None, None] / (LEVELS - SOURCE_ZERO)
        x = (x / own).map("QuantizeLinear", unit[0], np.uint8(SOURCE_ZERO), dtype=np.uint8)
        # The fast kernel takes channels in fours.
        spare = -len(own) % 4
        x = x.map("Pad", [0, 0, 0, 0, 0, spare, 0, 0])
        weight = np.pad(weight * own, [(0, 0), (0, spare), (0, 0), (0, 0)])
        x = _convolved(x, SOURCE_ZERO, weight, bias)
    else:
        x = x.map("Conv", weight, bias, **SAME).map("QuantizeLinear", *unit, dtype=np.uint8)
    for layer, before, after in zip(chain[1:-1], steps, steps[1:], strict=False):
        weight = layer.weight * before[:, None, None] / after[:, None, None, None]
        x = _convolved(x, 0, weight, layer.bias / after)
    weight = last.weight * steps[-1][:, None, None]
    if IMAGE in peaks:
        return _in_two_halves(x, weight, last.bias)
    return x.map("DequantizeLinear", *unit, dtype=np.float32).map("Conv", weight, last.bias, **SAME)
