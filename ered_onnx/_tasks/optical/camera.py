"""What a camera does after the blur: choosing its tone curve, and finding where it clips."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ered_onnx._physics import tone
from ered_onnx._physics.blur.operator import grey
from ered_onnx._physics.camera.exposure import Camera
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._solvers.schedule import LEAST_NOISE
from ered_onnx._tasks.prior import Prior
from ered_onnx._types import Array

# The log odds that a curve needs. An unknown blur is most likely a camera's, and a file that names
# its camera has a curve unless it was blurred afterwards.
_CONVINCING, _FOR_BLIND, _FOR_CAMERA = 0.5, -1.0, -3.0
_MOST_NOISE = 20 / 255  # beyond it, the odds were not fitted
# How far below white a clipped sample may lie: after rounding, and after compression.
_SLACK, _LOSSY_SLACK = 1.5 / 255, 5.5 / 255
_LARGEST_GAMMA = 4.0
_INEXACT = 1.5  # the error of an estimated PSF, in levels, from which highlights are guarded


def with_tone_curve(plans: Sequence[Plan], prior: Prior) -> list[Plan]:
    """The pages of a file share the curve of the first that has a blur to undo."""
    first = next((plan for plan in plans if plan.settings.kernel.size > 1), plans[0])
    usual = "auto" if prior.scheduled and first.observation.grid.scale == 1 else "none"
    asked = first.settings.tone_curve or usual
    asked = "none" if first.likelihood else asked
    if asked != "auto":
        return [_behind(plan, asked) for plan in plans]
    chosen = _chosen(first)
    return [_behind(plan, chosen).estimating(tone_curve=chosen) for plan in plans]


def _behind(plan: Plan, curve: str | float) -> Plan:
    """The plan and its parts with this curve, whether or not the values looked linear."""
    linear = plan.observation.linear and tone.named(curve).linear
    image, parts = replace(plan.observation, linear=linear), [_behind(x, curve) for x in plan.parts]
    return replace(plan, observation=image, parts=tuple(parts)).choosing(tone_curve=curve)


def _chosen(plan: Plan) -> str | float:
    observation, stated = plan.observation, plan.observation.tone
    if plan.settings.kernel.size == observation.grid.scale == 1:
        return "none"
    # No camera's image wraps around, or has its black anywhere but at zero.
    offset = observation.black and not (stated and stated.curve)
    if plan.settings.boundary == "periodic" or offset or observation.linear:
        return "none"
    gamma = round(stated.gamma, 2) if stated and stated.gamma else None
    if gamma and gamma < 1.1:
        return "none"
    candidate = min(gamma, _LARGEST_GAMMA) if gamma else "srgb"
    needed = _CONVINCING if plan.curve_odds is None else _FOR_BLIND
    needed = _FOR_CAMERA if stated and stated.camera else needed
    return candidate if _curve_odds(plan) > needed else "none"


def _curve_odds(plan: Plan) -> float:
    """They are 0 where the image cannot tell."""
    if plan.curve_odds is not None:
        return plan.curve_odds
    if plan.observation.grid.scale > 1 or plan.noise > _MOST_NOISE:
        return 0.0
    from ered_onnx._psf.estimate import curve_odds, judge_given

    image, kernel = plan.observation, grey(plan.settings.kernel)
    verdict = judge_given(image, ceiling_of(image), np.asarray(kernel, np.float32))
    return curve_odds(verdict) if verdict else 0.0


def ceiling_of(observation: Observation) -> float:
    """An image that goes beyond its white was not clipped there."""
    if observation.peak > 1.001:
        return math.inf
    return 1 - (_LOSSY_SLACK if observation.lossy else _SLACK)


def camera_of(plan: Plan, observed: Array, valid: Array | None, prior: Prior) -> Camera | None:
    """For one tile. None wherever least squares is right, since that costs much less."""
    curve, stated = tone.named(plan.settings.tone_curve or "none"), plan.observation.tone
    inexact = not curve.linear and (plan.kernel_error > _INEXACT or bool(stated and stated.camera))
    noise, ceiling = max(plan.noise, LEAST_NOISE), ceiling_of(plan.observation)
    camera = Camera(observed, noise, curve, ceiling, valid, inexact)
    # With no curve, Algorithm 1 and super-resolution stay as the paper has them.
    deblurring = prior.scheduled and plan.observation.grid.scale == 1
    deblurring &= not plan.observation.linear
    needed = not curve.linear or (deblurring and camera.overexposed)
    return camera if needed and plan.likelihood is None else None


def saturated(plan: Plan, observed: Array, prior: Prior) -> Array | None:
    """The clipped samples of a tile of linear data that is deblurred, if it is overexposed."""
    if not (plan.observation.linear and prior.scheduled and plan.observation.grid.scale == 1):
        return None
    camera = Camera(observed, plan.noise, ceiling=ceiling_of(plan.observation))
    return camera.clipped if camera.overexposed else None
