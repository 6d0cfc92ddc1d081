"""Restoring with a forward model of the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ered_onnx._measures import levels
from ered_onnx._measures.operator_noise import estimate_operator_noise
from ered_onnx._measures.sample import draw_sample
from ered_onnx._physics.checked import CheckedOperator, check_likelihood
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.samples import Samples
from ered_onnx._physics.stabiliser import Rescaled
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._solvers import annealing
from ered_onnx._tasks.likelihood import with_likelihood
from ered_onnx._tasks.methods import posed, solver
from ered_onnx._tasks.optical.calibration import levels_note
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.task import Solving, Task
from ered_onnx.errors import InputError

_OVERSHOOT = 0.15  # of a first solution, counted as if it were noise
# For each quality, the tolerance at which a stage has settled, and the most calls of the denoiser.
_CONVERGENCE = {"draft": (0.0, annealing.LEVELS), "default": (0.05, 48), "best": (0.02, 120)}


@dataclass(frozen=True, kw_only=True)
class OperatorPlan(Plan):
    """Its observation is a first solution, which has the shape and the levels of the result."""

    problem: Problem


class OwnOperator(Task):
    pictorial = False

    def estimate(
        self, observations: Sequence[Observation], settings: Settings, prior: Prior
    ) -> list[Plan]:
        (observation,) = observations
        if settings.operator is None:
            raise InputError("the task 'operator' needs one: pass it in the place of the task")
        observed = observation.values[...]  # type: ignore[index]
        valid, full_scale = ~np.isnan(observed), observation.full_scale
        if not valid.any():
            raise InputError("the observation has no valid sample: all are NaN or masked")
        if settings.likelihood:
            check_likelihood(settings.likelihood, observed[valid] * full_scale)
        observed = np.where(valid, observed, 0)
        operator = CheckedOperator(settings.operator, observed)
        problem = Problem(operator, Samples.with_holes(observed, valid))
        first = problem.frame(problem.start())
        extent = levels.find_extent(draw_sample(first, to_edges=True), full_scale)
        extent = replace(extent, noise=max(extent.noise, _OVERSHOOT * full_scale))
        black, white = levels.infer_levels(extent, full_scale, settings.black, settings.white)
        flat = operator.forward(np.ones(operator.shape, operator.dtype))
        if (black, white) != (0, full_scale):
            observed = ((observed * full_scale - black * flat) / (white - black)).astype(
                observed.dtype
            )
        plan = Plan(
            observation=replace(
                observation, values=first, black=black / full_scale, white=white / full_scale
            ),
            settings=replace(settings, black=black, white=white),
            notes=levels_note(black, white, full_scale, settings),
        )
        if settings.likelihood:
            gain = float(abs(flat).max()) or operator.squared_norm() ** 0.5
            likelihood = Rescaled(settings.likelihood, black * gain, white - black)
            plan = with_likelihood(plan, likelihood, gain, black * flat)
        elif settings.noise is None:
            level = estimate_operator_noise(operator, observed, problem.samples.weights)
            plan = plan.estimating(noise=float(f"{255 * level:.3g}"))
        if plan.likelihood or (black, white) != (0, full_scale):
            problem = posed(plan, operator, observed, valid)
        return [OperatorPlan(**vars(plan), problem=problem)]

    def squared_norm(self, plan: Plan) -> float:
        assert isinstance(plan, OperatorPlan)
        return plan.problem.operator.squared_norm()

    def for_fast(self, plan: Plan, prior: Prior) -> Plan:
        """`iterations` is the most calls, or without a `quality` the exact number."""
        settings = plan.settings
        if not prior.scheduled or (settings.iterations and not settings.quality):
            return plan.choosing(iterations=settings.iterations or annealing.LEVELS)
        tolerance, most = _CONVERGENCE[quality := settings.quality or "default"]
        plan = plan.choosing(quality=quality, iterations=settings.iterations or most)
        return replace(plan, tolerance=tolerance)

    def solve(self, tile: Tile, prior: Prior) -> Solving:
        plan, stages = tile.plan, None
        assert isinstance(plan, OperatorPlan) and plan.settings.iterations
        if prior.scheduled:
            most = plan.settings.iterations
            count = min(most, annealing.LEVELS) if plan.tolerance else most
            stages = annealing.stages(plan.noise, self.squared_norm(plan), count)
        start, iterates = solver(plan.problem, prior.denoise_image, plan, stages)
        return Solving(start, iterates, plan.observation.denormalised)


TASK = OwnOperator()
