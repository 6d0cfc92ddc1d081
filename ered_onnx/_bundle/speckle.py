"""The statistics and the data step of speckle, without SciPy's special functions."""

import numpy as np

from ered_onnx._bundle.graph import Value
from ered_onnx._bundle.schedule import Stage

_SHIFT = 8  # from this argument on, the series of ψ and ψ′ below are exact in single precision
_NEWTON_STEPS = 10


def log_bias(looks: Value) -> Value:
    """ψ(L) − log L."""
    near, far = 1 / (looks + np.arange(_SHIFT)), 1 / (looks + _SHIFT)
    series = far * (1 / 2 + far * (1 / 12 - far * far / 120))
    return (1 + _SHIFT / looks).log() - series - near.sum()


def log_deviation(looks: Value) -> Value:
    """√ψ′(L)."""
    near, far = 1 / (looks + np.arange(_SHIFT)), 1 / (looks + _SHIFT)
    series = far * (1 + far * (1 / 2 + far * (1 / 6 - far * far / 30)))
    return (series + (near * near).sum()).map("Sqrt")


class SpeckleData:
    """f(x) = L Σ (x + e^(y − x)), for log intensity y and log reflectivity x."""

    def __init__(self, observed: Value, looks: Value) -> None:
        self._observed, self._looks = observed, looks

    def start(self) -> Value:
        return self._observed - log_bias(self._looks)

    def step(self, point: Value, stage: Stage) -> Value:
        """The first guess is the start itself."""
        return point.graph.maybe(stage.turn > 0, lambda x: self.prox(x, stage.weight), point)

    def prox(self, point: Value, weight: Value) -> Value:
        # With s = y − x, a minimum has s + slack (eˢ − 1) = y − point. The left side is convex,
        # so Newton's method falls straight to the root from either of these bounds above it.
        slack, gap = self._looks / weight, self._observed - point
        above = (gap / (1 + slack)).at_most((1 + gap.at_least(0) / slack).log())

        def newton(turn: Value, s: Value) -> list[Value]:
            ratio = s.exp()
            return [s - (s + slack * (ratio - 1) - gap) / (1 + slack * ratio)]

        return self._observed - point.graph.loop(_NEWTON_STEPS, newton, above)[0]
