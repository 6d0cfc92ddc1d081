"""Choosing photon noise for an image, and finding those of its numbers that were not given."""

import math
from dataclasses import replace

import numpy as np

from ered_onnx._measures.levels import bulk_extent
from ered_onnx._measures.noise_curve import NoiseCurve, estimate_noise_curve
from ered_onnx._physics.stabiliser import Anscombe, Rescaled
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import PHOTON_NUMBERS, Settings
from ered_onnx._types import Array
from ered_onnx.errors import InputError
from ered_onnx.likelihoods import PoissonGaussian

#: A variance in stored steps, below which too little noise is left to make rounding unbiased.
DITHERED = 9.0
_COARSE = "so few photons need dithering in whole numbers: floats would be smoother"
_HEADROOM = 1.25  # above the brightest of the observation, for what deconvolution adds to it


def _is_stated(settings: Settings) -> bool:
    given = any(getattr(settings, name) is not None for name in PHOTON_NUMBERS)
    return given or settings.noise_model == "photon"


def is_noise_open(plan: Plan) -> bool:
    """Whether nothing that the user or the file says rules photon noise out."""
    settings, stated = plan.settings, plan.observation.tone
    return (
        settings.noise is None
        and settings.likelihood is None
        and settings.noise_model in (None, "auto")
        and settings.tone_curve in (None, "auto", "none")
        and not (plan.observation.lossy or (stated and stated.camera and stated.curve != "linear"))
    )


def _numbers(settings: Settings, curve: NoiseCurve, black: float, span: float) -> dict[str, float]:
    """The gain, offset and read noise in stored values, where the curve has black at 0 and `span`
    at 1. Only read noise² − gain · offset shows in an image, so an open offset is put where the
    variance would vanish, or at 0 if that is below it."""
    gain = curve.slope * span if settings.gain is None else settings.gain
    at_zero = curve.intercept * span**2 - gain * black
    offset, read_noise = settings.offset, settings.read_noise
    if offset is None:
        vanishing = ((read_noise or 0) ** 2 - at_zero) / gain if gain else 0
        least = min(black + span * curve.darkest, 0) if read_noise is None else -math.inf
        offset = max(vanishing, least)
        read_noise = read_noise or (0.0 if gain and vanishing > least else read_noise)
    if read_noise is None:
        read_noise = math.sqrt(max(at_zero + gain * offset, 0))
    return {"gain": gain, "offset": offset, "read_noise": read_noise}


def with_photon_noise(plan: Plan, patches: Array) -> Plan:
    """The plan with photon noise if that is stated or fits best, and otherwise unchanged.

    `patches` are N×h×w[×3] valid pixels, with black at 0 and white at 1.
    """
    settings, observation = plan.settings, plan.observation
    if not (stated := _is_stated(settings)) and not is_noise_open(plan):
        return plan
    black = observation.black * observation.full_scale
    span = observation.white * observation.full_scale - black
    numbers = {name: getattr(settings, name) for name in PHOTON_NUMBERS}
    if missing := [name for name, value in numbers.items() if value is None]:
        slope = None if settings.gain is None else settings.gain / span
        curve = estimate_noise_curve(patches, slope, observation.linear)
        if not stated and not (curve and curve.grows):
            return plan
        if curve is None:
            raise InputError(
                f"{observation.name} is too small or too plain to measure its photon noise: "
                "give --gain, --offset and --read-noise"
            )
        numbers = _numbers(settings, curve, black, span)
        plan = plan.estimating(**{name: float(f"{numbers[name]:.6g}") for name in missing})
        numbers = {name: getattr(plan.settings, name) for name in PHOTON_NUMBERS}
    plan = plan.choosing(noise_model="photon")
    level = numbers["read_noise"] / span
    if numbers["gain"]:
        plan, level = _with_likelihood(plan, PoissonGaussian(**numbers), patches, black, span)
        usual = numbers["gain"] * (
            black + span * (patches.mean() if patches.size else 1) - numbers["offset"]
        )
        if observation.full_scale > 1 and usual + numbers["read_noise"] ** 2 < DITHERED:
            plan = plan.noting(_COARSE)
    return plan.choosing(noise=level / plan.per_level) if settings.noise is None else plan


def _with_likelihood(
    plan: Plan, noise: PoissonGaussian, patches: Array, black: float, span: float
) -> tuple[Plan, float]:
    """Also the noise level after the Anscombe transform, whose white is the scene's own."""
    slope = noise.gain / span
    intercept = (noise.read_noise**2 + noise.gain * (black - noise.offset)) / span**2
    curve = Anscombe.of(slope, intercept)
    if patches.size:
        high = bulk_extent(curve.encode(patches), curve.level).high
        curve = Anscombe.of(slope, intercept, float(curve.decode(np.array(_HEADROOM * high))))
    test = plan.observation.defect_test
    assert test
    observation = replace(plan.observation, linear=True, defect_test=replace(test, gain=slope))
    likelihood = Rescaled(noise, black, span, curve.level**2)
    return replace(
        plan, observation=observation, likelihood=likelihood, stabiliser=curve
    ), curve.level
