"""The `fast` method as a loop, and the transformation around each of its calls."""

from collections.abc import Callable
from itertools import islice
from typing import Protocol

import numpy as np

from ered_onnx._bundle.graph import END, Value
from ered_onnx._bundle.schedule import Stage, Stages
from ered_onnx._solvers.equivariant import draws
from ered_onnx.transforms import named

#: The families whose every draw is a flip of some axes, and then perhaps a transposition.
TRANSFORMS = ("none", "flip", "rotation")


class Data(Protocol):
    def start(self) -> Value: ...

    def step(self, point: Value, stage: Stage) -> Value: ...


class Draws:
    """The runtime's first `count` draws for this seed, read off from what they do to a probe."""

    def __init__(self, name: str, seed: int, count: int) -> None:
        transform, probe = named(name), np.arange(6).reshape(2, 3)
        chosen = islice(draws(transform, probe.shape, 1, np.random.default_rng(seed)), count)
        results = [transform.apply(probe, g) for g in chosen]
        self._turned = np.array([result.shape != probe.shape for result in results])
        # An axis is flipped if the first pixel comes from its far end.
        self._flipped = np.array([divmod(result[0, 0], 3) for result in results]) > 0

    def turned(self, turn: Value) -> Value:
        return turn.graph.constant(self._turned, bool).take(turn)

    def around(self, function: Callable[[Value], Value], planes: Value, turn: Value) -> Value:
        """Jᵀ function(G planes)."""
        pairs = ((-1, 0), (-END, END), (-1, 1))
        starts, stops, steps = (turn.like(np.where(self._flipped, *p)).take(turn) for p in pairs)

        def flip(x: Value) -> Value:
            return x.map("Slice", starts, stops, [1, 2], steps)

        def transpose(x: Value) -> Value:
            if not self._turned.any():
                return x
            return x.graph.maybe(self.turned(turn), lambda x: x.transpose(0, 2, 1), x)

        return flip(transpose(function(transpose(flip(planes)))))


def fast(
    data: Data, denoise: Callable[[Value, Value], Value], chosen: Draws, stages: Stages
) -> Value:
    """The last denoised iterate. At the start nothing has been removed, so nothing is carried."""

    def step(turn: Value, noisy: Value, denoised: Value) -> list[Value]:
        stage = stages.at(turn)
        carried = stage.memory * (noisy - denoised)
        noisy = data.step(denoised - carried, stage) + carried
        return [noisy, chosen.around(lambda x: denoise(x, stage.sigma), noisy, turn)]

    start = data.start()
    return start.graph.loop(stages.count, step, start, start)[1]
