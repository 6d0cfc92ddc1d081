"""Measuring the receptive field of a network whose layers we do not know."""

import torch
from torch import nn

from ered_onnx._engine.contract import IMAGE, ModelInfo
from ered_onnx.errors import ModelError
from ered_onnx.export._samples import round_up, sample


def _reach(module: nn.Module, info: ModelInfo, axis: int) -> int:
    # NaN spreads to all that depends on it, where a gradient would vanish or meet a dead ReLU.
    for length in (128, 512, 2048):
        middle, across = (round_up(side, info.size_multiple) for side in (length // 2, 32))
        height, width = (2 * middle, across) if axis == 2 else (across, 2 * middle)
        inputs = sample(info, height, width, [0.5])
        inputs[IMAGE].select(axis, middle).fill_(torch.nan)
        with torch.no_grad():
            spoilt = module(*inputs.values()).isnan().movedim(axis, 0).flatten(1).any(1)
        if spoilt.any() and not (spoilt[0] or spoilt[-1]):
            # A line elsewhere in its cell of the network's grid may reach that much further.
            return int((spoilt.nonzero() - middle).abs().max()) + info.size_multiple - 1
    raise ModelError(
        "the network's receptive field cannot be measured, as with global pooling or attention: "
        "pass receptive_field, the side in pixels of the context that matters"
    )


def measure_receptive_field(module: nn.Module, info: ModelInfo) -> int:
    return 2 * max(_reach(module, info, axis) for axis in (2, 3)) + 1
