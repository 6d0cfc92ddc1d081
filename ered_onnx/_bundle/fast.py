"""The `fast` method as an ONNX loop, with a random flip or rotation around each denoiser call."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from ered_onnx._engine.graph import END, Value
from ered_onnx._physics.linear import ProximalData
from ered_onnx._solvers.equivariant import draws
from ered_onnx._solvers.fast import data_step
from ered_onnx._solvers.schedule import Stage
from ered_onnx.transforms import named

#: Those that a graph can apply: each draw flips some axes, and then may transpose the image.
TRANSFORMS = ("none", "flip", "rotation")


class TransformDraws:
    """The first `count` transformations that `restore` draws with this seed, as tables."""

    def __init__(self, name: str, seed: int, count: int) -> None:
        transform, probe = named(name), np.arange(6).reshape(2, 3)
        chosen = islice(draws(transform, probe.shape, 1, np.random.default_rng(seed)), count)
        results = [transform.apply(probe, g) for g in chosen]
        self._transposed = np.array([result.shape != probe.shape for result in results])
        # An axis is flipped if the first pixel comes from its far end.
        self._flipped = np.array([divmod(result[0, 0], 3) for result in results]) > 0

    def transposes(self, index: Value) -> Value:
        return index.graph.constant(self._transposed, bool).take(index)

    def wrap(self, function: Callable[[Value], Value], planes: Value, index: Value) -> Value:
        """Gᵀ function(G planes), for the transformation G that was drawn at `index`."""
        pairs = ((-1, 0), (-END, END), (-1, 1))
        starts, stops, steps = (index.like(np.where(self._flipped, *p)).take(index) for p in pairs)

        def flip(x: Value) -> Value:
            return x.map("Slice", starts, stops, [1, 2], steps)

        def transpose(x: Value) -> Value:
            if not self._transposed.any():
                return x
            return x.graph.maybe(self.transposes(index), lambda x: x.transpose(0, 2, 1), x)

        return flip(transpose(function(transpose(flip(planes)))))


def fast_loop(
    data: ProximalData,
    denoise: Callable[[Value, Value], Value],
    transforms: TransformDraws,
    stage_at: Callable[[Value | int], Stage],
    count: Value | int,
) -> Value:
    """The last iterate of `fast`. A loop stores the denoiser's weights only once."""
    guess: Value = data.first_guess(*stage_at(0).penalty)

    def step(index: Value, noisy: Value, denoised: Value) -> list[Value]:
        stage = stage_at(index)
        noisy = index.graph.maybe(index > 0, lambda x: data_step(data, stage, x, denoised), noisy)
        return [noisy, transforms.wrap(lambda x: denoise(x, stage.sigma), noisy, index)]

    return guess.graph.loop(count, step, guess, guess)[1]
