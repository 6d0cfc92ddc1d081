"""The runtime's schedule, evaluated for the noise and the kernel that arrive at run time."""

import math
from dataclasses import dataclass

import numpy as np

from ered_onnx._bundle import fourier
from ered_onnx._bundle.graph import Value
from ered_onnx._solvers import schedule


@dataclass(frozen=True)
class Stage:
    """The numbers of `_solvers.schedule.Stage`, and the step's place, counted from 0."""

    turn: Value
    sigma: Value
    weight: Value
    smoothness: Value
    chroma: Value
    memory: Value


def _features(noise: Value, kernel: Value | None, scale: int) -> Value:
    if kernel is None:
        others = [noise.like(trait) for trait in schedule.TRAIT_CENTRE[1:]]
    else:
        side = noise.graph.constant(schedule.GRID, np.int64)
        power = fourier.transfer(kernel, (0, 0), (side, side)).power()
        bandwidth = (power / (power + schedule.SEEN)).sum() / schedule.GRID**2
        others = [(kernel * kernel).sum().log(), bandwidth.log(), noise.like(math.log(scale))]
    traits = noise.graph("Concat", *(x.reshape(1) for x in (noise.log(), *others)), axis=0)
    traits = traits.clip(schedule.TRAIT_LOW, schedule.TRAIT_HIGH)
    traits = (traits - schedule.TRAIT_CENTRE) / schedule.TRAIT_SPREAD
    entries = noise.like([1]).map("Concat", traits, axis=0)
    left, right = np.array(schedule.FEATURE_PAIRS, np.int64).T
    return entries.take(left) * entries.take(right)


class Stages:
    """`table` is steps × 5 × features, and `noise` is in the picture's units."""

    def __init__(
        self, table: Value, noise: Value, kernel: Value | None = None, scale: int = 1
    ) -> None:
        self.count = table.side(0)
        self._rows, self._variance = (table * _features(noise, kernel, scale)).sum(2), noise * noise

    def at(self, turn: Value) -> Stage:
        row = self._rows.take(turn)
        sigma, weight, smoothness, chroma = (row.take(index).exp() for index in range(4))
        variance = self._variance
        return Stage(turn, sigma, variance * weight, variance * smoothness, chroma, row.take(4))
