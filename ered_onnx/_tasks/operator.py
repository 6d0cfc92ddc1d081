"""A forward model of the user's own, with Gaussian noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ered_onnx._measures import levels
from ered_onnx._measures.sample import draw_sample
from ered_onnx._physics.problem import Gaussian, Problem
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._solvers import schedule
from ered_onnx._tasks.methods import solver
from ered_onnx._tasks.optical.calibration import levels_note
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.task import Solving, Task
from ered_onnx.errors import InputError

_OVERSHOOT = 0.15  # of a first solution, counted as if it were noise


@dataclass(frozen=True, kw_only=True)
class OperatorPlan(Plan):
    """Its observation is a first solution, which has the shape and the levels of the result."""

    problem: Problem


class OwnOperator(Task):
    pictorial = False

    def estimate(
        self, observations: Sequence[Observation], settings: Settings, prior: Prior
    ) -> list[Plan]:
        (observation,), operator = observations, settings.operator
        if operator is None:
            raise InputError("the task 'operator' needs one: pass it in the place of the task")
        observed = observation.values[...]  # type: ignore[index]
        valid, full_scale = ~np.isnan(observed), observation.full_scale
        if not valid.any():
            raise InputError("the observation has no valid sample: all are NaN or masked")
        observed = np.where(valid, observed, 0)
        problem = Problem(operator, Gaussian(observed, valid))
        first = problem.frame(problem.start())
        extent = levels.find_extent(draw_sample(first, to_edges=True), full_scale)
        extent = replace(extent, noise=max(extent.noise, _OVERSHOOT * full_scale))
        black, white = levels.infer_levels(extent, full_scale, settings.black, settings.white)
        if (black, white) != (0, full_scale):
            flat = operator.forward(np.full_like(problem.start(), black / full_scale))
            observed = ((observed - flat) * (full_scale / (white - black))).astype(observed.dtype)
            problem = Problem(operator, Gaussian(observed, valid))
        plan = OperatorPlan(
            observation=replace(
                observation, values=first, black=black / full_scale, white=white / full_scale
            ),
            settings=replace(settings, black=black, white=white, noise=settings.noise or 0),
            notes=levels_note(black, white, full_scale, settings),
            problem=problem,
        )
        if settings.noise is None:
            plan = plan.noting("taking the observation as free of noise (noise= changes it)")
        return [plan]

    def squared_norm(self, plan: Plan) -> float:
        assert isinstance(plan, OperatorPlan)
        return plan.problem.squared_norm()

    def for_fast(self, plan: Plan, prior: Prior) -> Plan:
        return plan.choosing(iterations=plan.settings.iterations or schedule.GENERAL_CALLS)

    def solve(self, tile: Tile, prior: Prior) -> Solving:
        plan, stages = tile.plan, None
        assert isinstance(plan, OperatorPlan)
        problem, settings = plan.problem, plan.settings
        if prior.scheduled:
            stages = schedule.general_stages(
                plan.noise, problem.squared_norm(), settings.iterations
            )
        iterates = solver(problem, prior.denoise_image, settings, plan.per_level, stages)
        start = problem.frame(problem.start())
        return Solving(start, map(problem.frame, iterates), plan.observation.denormalised)


TASK = OwnOperator()
