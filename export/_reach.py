"""Measuring the receptive field of a network whose layers we do not know."""

import torch

from ered_onnx._engine.contract import IMAGE
from ered_onnx.export._network import TorchDenoiser
from ered_onnx.export._samples import round_up, sample


def _reach(network: TorchDenoiser, axis: int) -> int | None:
    """How many pixels along `axis` an input affects, or None if it is more than can be seen."""
    info, grid = network.info, network.info.size_multiple
    # NaN spreads to all that depends on it, where a gradient would vanish or meet a dead ReLU.
    for length in (128, 512, 2048):
        along, across = round_up(length, 2 * grid), round_up(64, grid)
        batch, *sides = network.fixed.filled(
            1, *((along, across) if axis == 2 else (across, along))
        )
        inputs, middle = sample(info, sides[0], sides[1], [0.5] * batch), sides[axis - 2] // 2
        inputs[IMAGE].select(axis, middle).fill_(torch.nan)
        try:
            spoilt = network(*inputs.values()).isnan().movedim(axis, 0).flatten(1).any(1)
        except (AssertionError, RuntimeError):
            return None  # a program may have a largest size
        if spoilt.any() and not (spoilt[0] or spoilt[-1]):
            # A line elsewhere in its cell of the network's grid may reach that much further.
            return int((spoilt.nonzero() - middle).abs().max()) + grid - 1
    return None


def measure_receptive_field(network: TorchDenoiser) -> int | None:
    """The side of the square that an output pixel depends on, or None if that has no end."""
    down = _reach(network, 2)
    across = None if down is None else _reach(network, 3)
    return None if down is None or across is None else 2 * max(down, across) + 1
