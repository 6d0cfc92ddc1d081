"""Putting a data term, a denoiser and a method together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap

import numpy as np

from ered_onnx._physics.correlated import correlated_steps
from ered_onnx._physics.light import sky_floor, with_light_kept
from ered_onnx._physics.linear import Linear
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.samples import LEAST_SQUARES, Samples
from ered_onnx._physics.splitting import PIXELWISE_EFFORTS
from ered_onnx._physics.stabiliser import Anscombe
from ered_onnx._physics.tone import NONE
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.plan import Plan
from ered_onnx._solvers import schedule
from ered_onnx._solvers.annealing import until_settled
from ered_onnx._solvers.ered import ered, plan_moves
from ered_onnx._solvers.fast import fast
from ered_onnx._solvers.safeguards import at_any_range
from ered_onnx._solvers.schedule import Stage
from ered_onnx._tasks.prior import Prior
from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import named

_STEEPEST = 4.0  # times the noise level
_SAMPLES = 10  # of a family of transformations that has no exact mean
#: A run's starting point, and its iterates.
Iterates = tuple[Array, Iterator[Array]]


@dataclass(frozen=True)
class _Tamed:
    """A problem whose gradient is clipped. Near no light it has no bound, and no step is safe."""

    problem: Problem
    limit: float

    def start(self) -> Array:
        return self.problem.start()

    def gradient(self, x: Array) -> Array:
        return self.problem.gradient(x).clip(-self.limit, self.limit)

    def project(self, x: Array) -> Array:
        return self.problem.project(x)


def _deviation(plan: Plan, light: Array) -> Array:
    """The noise's standard deviation at each light."""
    if plan.stabiliser is None:
        return np.asarray(plan.noise, light.dtype)
    return plan.noise * plan.stabiliser.tangent(plan.stabiliser.encode(light))[1]


def _lower_bound(
    plan: Plan, operator: Linear | None, observed: Array, radius: int
) -> Array | float | None:
    """Return the least values of x: the local sky, zero if no sample is less, or the curve's."""
    curve, floor = plan.stabiliser, None
    if operator and radius and plan.decided.linear:
        floor = sky_floor(observed, partial(_deviation, plan), radius, operator)
        zero = float(plan.observation.normalised(np.zeros(())))
        if observed.min() >= zero and (curve or floor is not None):
            floor = np.maximum(zero if floor is None else floor, zero, dtype=observed.dtype)
    if curve is None:
        return floor
    return curve.lowest if floor is None else np.maximum(curve.encode(floor), curve.lowest)


def posed(
    plan: Plan,
    operator: Linear | None,
    observed: Array,
    valid: Array | None,
    radius: int = 0,
    clipped: Array | None = None,
) -> Problem:
    """The problem of an operator and the plan's likelihood. None is the identity.

    Linear data is kept above its local sky, if the operator's blur has a known `radius`.
    """
    samples = Samples.with_holes(observed, valid, plan.likelihood or LEAST_SQUARES)
    samples = replace(samples, clipped=clipped)
    lowest = _lower_bound(plan, operator, observed, radius)
    if lowest is not None or clipped is not None:
        problem = Problem(operator, samples, plan.stabiliser or NONE, lowest)
        problem.efforts = PIXELWISE_EFFORTS if radius else ()
        return problem
    if plan.likelihood is None or plan.decided.operator is not None:
        return Problem(operator, samples)
    from scipy.ndimage import median_filter

    # One Newton step from the local median returns Gaussian data as it is, and mends outliers.
    median = median_filter(observed, 3, axes=(0, 1))
    return Problem(operator, samples, guess=median - samples.gradient(median))


def finished(problem: Problem, plan: Plan, iterates: Iterator[Array]) -> Iterates:
    """The start and the iterates, cut to the result and in the plan's values.

    The last iterate of linear data gets back the light that it has lost.
    """
    curve, samples, lowest = plan.stabiliser or NONE, problem.samples, problem.lowest
    # One call of a denoiser estimates the mean of the transformed samples.
    one_call = problem.pointwise and plan.decided.step is None and not plan.decided.likelihood
    decode = curve.mean_light if one_call and isinstance(curve, Anscombe) else curve.decode

    def shown(number: int, x: Array) -> Array:
        x = decode(x)
        if number == plan.decided.iterations and plan.decided.linear:
            floor = (
                None if problem.pointwise or lowest is None else curve.decode(np.asarray(lowest))
            )
            x = with_light_kept(x, problem.operator, samples, partial(_deviation, plan), floor)
        return problem.frame(x)

    return shown(0, problem.start()), starmap(shown, enumerate(iterates, 1))


def solver(
    problem: Problem,
    denoise: Denoise,
    plan: Plan,
    stages: list[Stage] | None,
    per_level: float | None = None,
) -> Iterates:
    """Start the plan's method. `per_level` is what a σ of 1 is, if not what the record says."""
    per_level = per_level or plan.decided.per_level
    denoise = at_any_range(denoise) if plan.decided.linear else denoise
    return finished(problem, plan, _iterates(problem, denoise, plan, stages, per_level))


def _iterates(
    problem: Problem, denoise: Denoise, plan: Plan, stages: list[Stage] | None, per_level: float
) -> Iterator[Array]:
    """Return the iterates of `fast` with these stages, or of the method that the record describes.

    Every tile draws the same transformations, so that neighbours agree where they overlap.
    """
    decided = plan.decided
    assert decided.iterations and decided.transform
    transform, rng = named(decided.transform), np.random.default_rng(decided.seed)
    if stages and decided.tolerance:
        limits = (decided.tolerance, decided.iterations)
        return until_settled(problem.steps(), denoise, transform, stages, rng, *limits)
    if stages:
        steps = correlated_steps(problem, decided.noise_spectrum) or problem.steps()
        return fast(steps, denoise, transform, stages, rng)
    assert decided.sigma is not None and decided.lambda_ is not None
    sigma, weight = decided.sigma * per_level, decided.lambda_
    if decided.step is None:
        constant = [Stage(sigma, weight)] * decided.iterations
        return fast(problem.steps(), denoise, transform, constant, rng)
    weights = (weight, weight if decided.final_lambda is None else decided.final_lambda)
    sigmas = (sigma, sigma if decided.final_sigma is None else decided.final_sigma * per_level)
    moves = plan_moves(decided.iterations, decided.step, decided.decay or 0, weights, sigmas)
    if plan.stabiliser:
        return ered(_Tamed(problem, _STEEPEST * plan.noise), denoise, transform, moves, rng)
    return ered(problem, denoise, transform, moves, rng)


def partly_quantised(prior: Prior, plan: Plan, observed: Array, last_sigma: float) -> Denoise:
    """Return the denoiser, which runs in int8 where the record and the tile's values allow it."""
    # int8 is calibrated for images between black and white, and would clip any other.
    above = 0 if plan.decided.linear else observed.max() - 1
    if not prior.network or max(above, -observed.min()) > 0.25 + 5 * plan.noise:
        return prior.denoise_image
    early, last = plan.decided.int8_from

    def denoise(image: Array, sigma: float) -> Array:
        # What the last call rounds, no later step can repair.
        least = last if sigma == last_sigma else early
        return prior.denoise_image(image, sigma, least is not None and sigma >= least)

    return denoise


def fitted_table(decided: Decisions, prior: Prior) -> Array:
    """Return the model's schedule for a record's task, quality and number of iterations."""
    tables = schedule.load(prior.info.schedule)
    return tables.table(decided.task, str(decided.quality), decided.iterations)


def group_size(decided: Decisions) -> int:
    """Return how many draws make the mean over the record's transformation."""
    return len(named(decided.transform or "none").elements) or _SAMPLES
