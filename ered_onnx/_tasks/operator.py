"""Restoring with a forward model of the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ered_onnx._measures import levels
from ered_onnx._measures.operator_noise import estimate_operator_noise
from ered_onnx._measures.sample import Sample, draw_sample
from ered_onnx._physics.checked import CheckedOperator, check_likelihood
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.samples import Samples
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._solvers import annealing
from ered_onnx._tasks import method_rules
from ered_onnx._tasks.likelihood import EvenNoise, own_likelihood
from ered_onnx._tasks.methods import posed, solver
from ered_onnx._tasks.optical.levels import with_levels
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.replay import digest_of, first_record
from ered_onnx._tasks.rules import Case, Rule, decide, fills, measurement
from ered_onnx._tasks.strength import gentler
from ered_onnx._tasks.task import Solving, Task
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError

_OVERSHOOT = 0.15  # of a first solution, counted as if it were noise
# For each quality, the tolerance at which a stage has settled, and the most calls of the denoiser.
_CONVERGENCE = {"draft": (0.0, annealing.LEVELS), "default": (0.05, 48), "best": (0.02, 120)}


@dataclass(kw_only=True, eq=False)
class OperatorCase(Case):
    """Its observation is a first solution, which has the shape and the levels of the result."""

    operator: CheckedOperator
    #: Least squares on the values as they were read.
    problem: Problem
    valid: Array
    #: Of the first solution.
    sample: Sample


@dataclass(frozen=True, kw_only=True)
class OperatorPlan(Plan):
    problem: Problem


def _case(observation: Observation, asked: Settings, denoiser: Denoise) -> OperatorCase:
    """Check the user's operator and likelihood on the observation, and find a first solution."""
    if asked.operator is None:
        raise InputError("the task 'operator' needs one: pass it in the place of the task")
    observed = observation.values[...]  # type: ignore[index]
    if not (valid := ~np.isnan(observed)).any():
        raise InputError("the observation has no valid sample: all are NaN or masked")
    if asked.likelihood:
        check_likelihood(asked.likelihood, observed[valid] * observation.full_scale)
    observed = np.where(valid, observed, 0)
    operator = CheckedOperator(asked.operator, observed)
    problem = Problem(operator, Samples.with_holes(observed, valid))
    first = observation.holding(problem.frame(problem.start()))
    sample = draw_sample(first.values, to_edges=True)
    return OperatorCase(
        observation=first,
        asked=asked,
        denoiser=denoiser,
        decided=first_record(asked, denoiser, first, digest_of(first, sample)),
        operator=operator,
        problem=problem,
        valid=valid,
        sample=sample,
    )


@fills("black", "white")
def black_and_white(case: OperatorCase) -> Decisions:
    """Take the levels from the first solution, allowing for its overshoot."""
    full_scale = case.observation.full_scale
    extent = levels.find_extent(case.sample, full_scale)
    extent = replace(extent, noise=max(extent.noise, _OVERSHOOT * full_scale))
    return with_levels(case.decided, extent, full_scale)


@measurement
def _flat(case: OperatorCase) -> Array:
    """Return what the operator makes of an image of ones."""
    return case.operator.forward(np.ones(case.operator.shape, case.operator.dtype))


@measurement
def _normalised(case: OperatorCase) -> Array:
    """Return the observation of an image whose black is 0 and whose white is 1."""
    observed, full_scale = case.problem.samples.observed, case.observation.full_scale
    black, white = case.decided.black or 0, case.decided.white or 0
    if (black, white) == (0, full_scale):
        return observed
    return ((observed * full_scale - black * _flat(case)) / (white - black)).astype(observed.dtype)


def _even_noise(case: OperatorCase) -> EvenNoise:
    gain = float(abs(_flat(case)).max()) or case.operator.squared_norm() ** 0.5
    return own_likelihood(case.decided, _flat(case), gain)


@fills("noise")
def noise(case: OperatorCase) -> Decisions:
    """Take the level from the user's likelihood, or else measure it on the observation."""
    if case.decided.likelihood:
        return case.decided.settling("default", noise=_even_noise(case).level * 255)
    weights = case.problem.samples.weights
    level = estimate_operator_noise(case.operator, _normalised(case), weights)
    return case.decided.settling("estimate", noise=float(f"{255 * level:.3g}"))


def _calls(case: OperatorCase) -> dict[str, Any]:
    """Return when to stop. `iterations` is the most calls, or with no quality the exact number."""
    decided = case.decided
    if not decided.scheduled or (decided.iterations and not decided.quality):
        return {"iterations": annealing.LEVELS}
    tolerance, most = _CONVERGENCE[quality := decided.quality or "default"]
    return {"quality": quality, "iterations": most, "tolerance": tolerance}


def _planner(
    rules: Sequence[Rule], observations: Sequence[Observation], asked: Settings, denoiser: Denoise
) -> list[Plan]:
    (observation,) = observations
    case = _case(observation, asked, denoiser)
    decided = decide(case, rules)
    plan, problem = (
        Plan(observation=case.observation.read_as(decided), decided=decided),
        case.problem,
    )
    if decided.likelihood:
        likelihood, stabiliser, _ = _even_noise(case)
        plan = replace(plan, likelihood=likelihood, stabiliser=stabiliser)
    if plan.likelihood or _normalised(case) is not problem.samples.observed:
        problem = posed(plan, case.operator, _normalised(case), case.valid)
    return [OperatorPlan(**vars(plan), problem=problem)]


def _solve(tile: Tile, prior: Prior) -> Solving:
    plan, decided, stages = tile.plan, tile.plan.decided, None
    assert isinstance(plan, OperatorPlan) and decided.iterations
    if decided.declined:
        return Solving(tile.values, iter(()), lambda x: x)
    if decided.scheduled:
        count = (
            min(decided.iterations, annealing.LEVELS) if decided.tolerance else decided.iterations
        )
        stages = annealing.stages(plan.noise, plan.problem.operator.squared_norm(), count)

    def result(x: Array) -> Array:
        return gentler(plan.observation.denormalised(x), tile.values, decided.strength)

    return Solving(*solver(plan.problem, prior.denoise_image, plan, stages), result)


TASK = Task(
    rules=(
        method_rules.defaults,
        black_and_white,
        noise,
        method_rules.declined_at_no_strength,
        method_rules.model,
        method_rules.transform(),
        method_rules.calls(_calls, lambda case: case.operator.squared_norm()),
    ),
    planner=_planner,
    solve=_solve,
    pictorial=False,
)
