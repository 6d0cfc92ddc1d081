"""Putting a likelihood, which knows the stored values, on the scale that solvers work in."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ered_onnx._physics.stabiliser import Rescaled, Stabiliser, stabilised
from ered_onnx._records.decisions import Decisions
from ered_onnx._types import Array


class EvenNoise(NamedTuple):
    """A likelihood with a curvature of 1 in the stabilised values, as least squares has, so that
    the same schedules serve."""

    likelihood: Rescaled
    #: None where the noise is even already.
    stabiliser: Stabiliser | None
    #: The noise's standard deviation after it, where white is 1.
    level: float


def own_likelihood(decided: Decisions, flat: Array | None = None, gain: float = 1.0) -> EvenNoise:
    """Rescale the user's likelihood to a record's black and white.

    `flat` is what an operator makes of an image of ones, and `gain` the size of that.
    """
    assert decided.black is not None and decided.white is not None
    known = Rescaled(decided.likelihood, decided.black * gain, decided.white - decided.black)
    curve, level = stabilised(lambda light: np.asarray(known.curvature(gain * light)) ** -0.5)
    if flat is not None:
        known = replace(known, offset=decided.black * flat)
    return EvenNoise(replace(known, factor=level**2), curve, level)
