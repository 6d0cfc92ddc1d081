"""Putting a data term, a denoiser and a method together."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ered_onnx._physics.linear import Blur, LinearData
from ered_onnx._physics.speckle import LOG_GAIN, SpeckleData, log_deviation
from ered_onnx._restoration.plan import Plan
from ered_onnx._restoration.prior import Prior
from ered_onnx._restoration.settings import Settings
from ered_onnx._solvers import schedule
from ered_onnx._solvers.equivariant import draws, running_mean
from ered_onnx._solvers.ered import ered, plan_moves
from ered_onnx._solvers.fast import fast
from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import named

#: A run's starting point, and its iterates.
Iterates = tuple[Array, Iterator[Array]]


def _solver(
    data: LinearData | SpeckleData,
    denoise: Denoise,
    settings: Settings,
    per_level: float,
    stages: list[schedule.Stage] | None,
) -> Iterator[Array]:
    """Every tile draws the same transformations, so that neighbours agree where they overlap."""
    assert settings.iterations and settings.transform
    transform, rng = named(settings.transform), np.random.default_rng(settings.seed)
    if stages:
        return fast(data, denoise, transform, stages, rng)
    assert settings.sigma is not None and settings.lambda_ is not None
    sigma, weight = settings.sigma * per_level, settings.lambda_
    if settings.step is None:
        constant = [schedule.Stage(sigma, weight)] * settings.iterations
        return fast(data, denoise, transform, constant, rng)
    weights = (weight, weight if settings.final_lambda is None else settings.final_lambda)
    sigmas = (sigma, sigma if settings.final_sigma is None else settings.final_sigma * per_level)
    moves = plan_moves(settings.iterations, settings.step, settings.decay or 0, weights, sigmas)
    return ered(data, denoise, transform, moves, rng)


def _table(settings: Settings, prior: Prior) -> Array:
    tables = schedule.load(prior.info.schedule)
    return tables.table(settings.task, str(settings.quality), settings.iterations)


def picture_iterates(observed: Array, periodic: bool, plan: Plan, prior: Prior) -> Iterates:
    """`observed` has its white at 1. The iterates have the size of the result."""
    settings = plan.settings
    assert settings.noise is not None and settings.transform
    noise, scale = settings.noise * plan.per_level, settings.scale or 1
    if (settings.task, settings.method) == ("denoise", "fast"):
        sigma = noise if settings.sigma is None else settings.sigma * plan.per_level
        transform = named(settings.transform)
        chosen = draws(transform, observed.shape, sigma, np.random.default_rng(settings.seed))
        terms = (
            transform.adjoint(prior.denoise(transform.apply(observed, g), sigma), g)
            for g in islice(chosen, settings.iterations)
        )
        return observed, running_mean(terms)

    kernel = np.ones((1, 1)) if settings.kernel is None else settings.kernel
    blur = Blur(kernel, observed.shape, scale, periodic, observed.dtype.name)
    data, stages, rough = LinearData(blur, observed), None, False
    if prior.scheduled:
        noise = max(noise, math.exp(schedule.TRAIT_LOW[0]))
        stages = schedule.stages(_table(settings, prior), noise, kernel, scale)
        # int8 is calibrated for pictures between black and white, and would clip any other.
        rough = max(observed.max() - 1, -observed.min()) < 0.25 + 5 * noise

    def denoise(picture: Array, sigma: float) -> Array:
        # What the last call rounds, no later step can repair.
        last = stages is not None and sigma == stages[-1].sigma
        return prior.denoise(picture, sigma, rough and not last)

    iterates = _solver(data, denoise, settings, plan.per_level, stages)
    return blur.frame(data.start()), map(blur.frame, iterates)


def _speckle_terms(logs: Array, settings: Settings, prior: Prior) -> Iterator[Array]:
    assert settings.looks and settings.transform
    transform, sigma = named(settings.transform), log_deviation(settings.looks)
    chosen = draws(transform, logs.shape, sigma, np.random.default_rng(settings.seed))
    for g in islice(chosen, settings.iterations):
        turned = transform.apply(np.zeros((2, 3), np.float32), g).shape == (3, 2)
        despeckle = partial(
            prior.despeckle, correlation=settings.correlation[:: -1 if turned else 1]
        )
        yield transform.adjoint(despeckle(transform.apply(logs, g), sigma), g)


def radar_iterates(logs: Array, plan: Plan, prior: Prior) -> Iterates:
    """From log intensity, whose median is near 0, to log reflectivity."""
    settings = plan.settings
    assert settings.looks
    if prior.info.noise == "log-speckle":
        return logs, running_mean(_speckle_terms(logs, settings, prior))

    from ered_onnx._restoration.radar import out_of_range

    base = out_of_range(logs)

    def denoise(x: Array, sigma: float) -> Array:
        return (prior.denoise(0.5 + LOG_GAIN * x, LOG_GAIN * sigma) - 0.5) / LOG_GAIN

    stages = None
    if prior.scheduled:
        deviation = log_deviation(settings.looks)
        stages = schedule.stages(_table(settings, prior), LOG_GAIN * deviation)
        stages = [replace(stage, sigma=stage.sigma / LOG_GAIN) for stage in stages]
        if any(settings.correlation) or len(stages) == 1:
            # To a denoiser for white noise, correlated noise looks like less than it is.
            sigma = deviation * (1 + sum(settings.correlation) / 2)
            stages = [replace(stage, sigma=sigma) for stage in stages]
    data = SpeckleData(logs - base, settings.looks)
    iterates = _solver(data, denoise, settings, plan.per_level / LOG_GAIN, stages)
    return logs, (x + base for x in iterates)
