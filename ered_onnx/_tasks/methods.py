"""Putting a data term, a denoiser and a method together."""

import math
from collections.abc import Iterator

import numpy as np

from ered_onnx._physics.linear import Linear
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.samples import LEAST_SQUARES, Samples
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._solvers import schedule
from ered_onnx._solvers.annealing import until_settled
from ered_onnx._solvers.ered import ered, plan_moves
from ered_onnx._solvers.fast import fast
from ered_onnx._solvers.schedule import Stage
from ered_onnx._tasks.prior import Prior
from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import named

_BEST_INT8_FROM = 15 / 255
_SAMPLES = 10  # of a family of transformations that has no exact mean
#: A run's starting point, and its iterates.
Iterates = tuple[Array, Iterator[Array]]


def posed(plan: Plan, operator: Linear | None, observed: Array, valid: Array | None) -> Problem:
    """The problem of an operator and the plan's likelihood. None is the identity."""
    samples = Samples.with_holes(observed, valid, plan.likelihood or LEAST_SQUARES)
    if plan.stabiliser:
        return Problem(operator, samples, plan.stabiliser, plan.stabiliser.lowest)
    if plan.likelihood is None or plan.settings.operator is not None:
        return Problem(operator, samples)
    from scipy.ndimage import median_filter

    # One Newton step from the local median returns Gaussian data as it is, and mends outliers.
    median = median_filter(observed, 3, axes=(0, 1))
    return Problem(operator, samples, guess=median - samples.gradient(median))


def solver(problem: Problem, denoise: Denoise, plan: Plan, stages: list[Stage] | None) -> Iterates:
    """Start the plan's method. Its iterates are cut to the result and are in the plan's values."""

    def shown(x: Array) -> Array:
        x = problem.frame(x)
        return plan.stabiliser.decode(x) if plan.stabiliser else x

    iterates = _iterates(problem, denoise, plan, stages)
    return shown(problem.start()), map(shown, iterates)


def _iterates(
    problem: Problem, denoise: Denoise, plan: Plan, stages: list[Stage] | None
) -> Iterator[Array]:
    """Every tile draws the same transformations, so that neighbours agree where they overlap."""
    settings, per_level = plan.settings, plan.per_level
    assert settings.iterations and settings.transform
    transform, rng = named(settings.transform), np.random.default_rng(settings.seed)
    if stages and plan.tolerance:
        limits = (plan.tolerance, settings.iterations)
        return until_settled(problem.steps(), denoise, transform, stages, rng, *limits)
    if stages:
        return fast(problem.steps(), denoise, transform, stages, rng)
    assert settings.sigma is not None and settings.lambda_ is not None
    sigma, weight = settings.sigma * per_level, settings.lambda_
    if settings.step is None:
        constant = [Stage(sigma, weight)] * settings.iterations
        return fast(problem.steps(), denoise, transform, constant, rng)
    weights = (weight, weight if settings.final_lambda is None else settings.final_lambda)
    sigmas = (sigma, sigma if settings.final_sigma is None else settings.final_sigma * per_level)
    moves = plan_moves(settings.iterations, settings.step, settings.decay or 0, weights, sigmas)
    return ered(problem, denoise, transform, moves, rng)


def partly_quantised(prior: Prior, plan: Plan, observed: Array, last_sigma: float) -> Denoise:
    """The denoiser, in int8 where the noise hides its rounding."""
    # int8 is calibrated for images between black and white, and would clip any other.
    if not prior.network or max(observed.max() - 1, -observed.min()) > 0.25 + 5 * plan.noise:
        return prior.denoise_image
    early, draft, last = prior.network.int8_from
    if plan.settings.quality == "draft":
        early = last = draft
    elif plan.settings.quality == "best":
        early, last = max(early, _BEST_INT8_FROM), math.inf

    def denoise(image: Array, sigma: float) -> Array:
        # What the last call rounds, no later step can repair.
        least = last if sigma == last_sigma else early
        return prior.denoise_image(image, sigma, sigma >= least)

    return denoise


def fitted_table(settings: Settings, prior: Prior) -> Array:
    tables = schedule.load(prior.info.schedule)
    return tables.table(settings.task, str(settings.quality), settings.iterations)


def with_fitted_steps(plan: Plan, prior: Prior) -> Plan:
    """The quality and the number of iterations, where they are open."""
    plan = plan.choosing(quality=plan.settings.quality or "default")
    return plan.choosing(iterations=len(fitted_table(plan.settings, prior)))


def group_size(settings: Settings) -> int:
    """How many draws make the mean over the transformation."""
    return len(named(settings.transform or "none").elements) or _SAMPLES
