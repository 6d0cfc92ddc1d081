"""Putting a likelihood, which knows the stored values, on the scale that solvers work in."""

from dataclasses import replace

import numpy as np

from ered_onnx._physics.checked import check_likelihood
from ered_onnx._physics.stabiliser import Rescaled, stabilised
from ered_onnx._records.plan import Plan
from ered_onnx._types import Array


def with_likelihood(
    plan: Plan, likelihood: Rescaled, gain: float = 1.0, offsets: Array | None = None
) -> Plan:
    """The plan with the likelihood, its stabiliser, and the noise level that follows from them.

    `gain` is what the operator multiplies a flat image by, and `offsets` is the likelihood's offset
    for each sample, where that differs. The likelihood is scaled to have a curvature of 1 in the
    stabilised values, as least squares has, so that the same schedules serve.
    """
    curve, level = stabilised(lambda light: np.asarray(likelihood.curvature(gain * light)) ** -0.5)
    if plan.settings.noise is None:
        plan = plan.choosing(noise=level / plan.per_level)
    if offsets is not None:
        likelihood = replace(likelihood, offset=offsets)
    return replace(plan, likelihood=replace(likelihood, factor=level**2), stabiliser=curve)


def with_own_likelihood(plan: Plan, sample: Array) -> Plan:
    """For `settings.likelihood`, which is tried on a `sample` of the observation's values."""
    observation, own = plan.observation, plan.settings.likelihood
    assert own
    black, white = (x * observation.full_scale for x in (observation.black, observation.white))
    if sample.size:
        check_likelihood(own, sample * observation.full_scale)
    # Outliers are the likelihood's to judge.
    plan = replace(plan, observation=replace(observation, defect_test=None, linear=False))
    return with_likelihood(plan, Rescaled(own, black, white - black))
