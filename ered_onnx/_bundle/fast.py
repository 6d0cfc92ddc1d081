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
        """Return Gᵀ function(G planes), for the transformation G that was drawn at `index`."""
        pairs = ((-1, 0), (-END, END), (-1, 1))
        starts, stops, steps = (index.like(np.where(self._flipped, *p)).take(index) for p in pairs)

        def flip(x: Value) -> Value:
            return x.map("Slice", starts, stops, [1, 2], steps)

        def transpose(x: Value) -> Value:
            if not self._transposed.any():
                return x
            return x.graph.maybe(self.transposes(index), lambda x: x.transpose(0, 2, 1), x)

        return flip(transpose(function(transpose(flip(planes)))))

    def mean(
        self, function: Callable[[Value, Value], Value], planes: Value, count: Value | int
    ) -> Value:
        """The mean of Gᵀ function(G planes, index) over the first `count` draws."""

        def add_term(index: Value, total: Value) -> list[Value]:
            return [total + self.wrap(lambda x: function(x, index), planes, index)]

        total = planes.graph.loop(count, add_term, planes * 0)[0]
        return total / (count.cast() if isinstance(count, Value) else count)


def fast_loop(
    data: ProximalData,
    denoise: Callable[[Value, Value], Value],
    transforms: TransformDraws,
    stage_at: Callable[[Value | int], Stage],
    count: Value | int,
    warm_start: list[Value] | None = None,
) -> Value:
    """The last iterate of `fast`. A loop stores the denoiser's weights only once.

    `warm_start` is the list, if any, in which each step of `data` leaves values for the next.
    """
    guess: Value = data.first_guess(*stage_at(0).penalty)
    graph, carried = guess.graph, warm_start or []

    def step(index: Value, noisy: Value, denoised: Value, *state: Value) -> list[Value]:
        stage = stage_at(index)

        def update(_: Value, noisy: Value, *state: Value) -> list[Value]:
            carried[:] = state
            return [data_step(data, stage, noisy, denoised), *carried]

        # The first call takes the first guess: this inner loop runs once, or not at all.
        noisy, *rest = graph.loop(index.at_most(1), update, noisy, *state)
        return [noisy, transforms.wrap(lambda x: denoise(x, stage.sigma), noisy, index), *rest]

    return graph.loop(count, step, guess, guess, *carried)[1]
