"""What the tasks with Gaussian noise share: black and white, holes, defects and noise levels."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ered_onnx._grid import Grid
from ered_onnx._measures.sample import draw_sample, without_holes
from ered_onnx._records.observation import Observation, filled, holes_of
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks.likelihood import with_own_likelihood
from ered_onnx._tasks.methods import Iterates
from ered_onnx._tasks.optical.calibration import Calibration, calibrate
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.task import Solving, Task
from ered_onnx._types import Array
from ered_onnx.errors import InputError


class OpticalTask(Task):
    #: Whether holes are filled with their shore's mirror image, noise and all, or with the shore.
    mirrors_holes = False

    def estimate(
        self, observations: Sequence[Observation], settings: Settings, prior: Prior
    ) -> list[Plan]:
        plans = []
        for calibration in calibrate(observations, settings):
            plan = Plan(
                observation=calibration.observation,
                settings=calibration.settings,
                notes=calibration.notes,
                per_level=calibration.per_level,
            )
            plan = self.describe(self.with_sample(plan, calibration), prior)
            if settings.likelihood:
                plan = with_own_likelihood(plan, calibration.sample)
            elif settings.noise is None:
                plan = self.with_noise(plan, _patches(calibration, plan))
            plans.append(plan)
        return plans

    def with_sample(self, plan: Plan, calibration: Calibration) -> Plan:
        """Estimate what `describe` needs from the patches that calibration has drawn."""
        return plan

    def describe(self, plan: Plan, prior: Prior) -> Plan:
        """Fill in the operator and the grid. The observation has its black and white by now."""
        return plan

    @abstractmethod
    def with_noise(self, plan: Plan, patches: Array) -> Plan:
        """Estimate the noise from N×h×w[×3] patches of valid pixels, with white at 1."""

    @abstractmethod
    def iterates(self, tile: Tile, observed: Array, valid: Array | None, prior: Prior) -> Iterates:
        """`observed` is finite, from black at 0 to white at 1. Iterates have the result's size."""

    def solve(self, tile: Tile, prior: Prior) -> Solving:
        observation, values = tile.plan.observation, tile.values
        (observed,), (defects,) = observation.screened(values[None])
        holes = holes_of(observed) & ~defects
        observed = observation.uncovered(observed, tile.down.window, tile.across.window)
        invalid, grid = holes_of(observed), observation.grid
        totals = Totals(defects=int(defects[tile.core(1)].sum()))
        if invalid.all():
            stored = grid.enlarge(values)
            return Solving(stored, iter(()), lambda x: x, grid.enlarge(holes))
        valid = kept = None
        if invalid.any():
            observed, valid = filled(observed, invalid, self.mirrors_holes), ~invalid
            # The writer knows of the other holes, and puts back what it had stored there.
            kept = grid.enlarge(invalid & ~holes_of(values))
        observed = observed.astype(np.float32 if prior.network else values.dtype, copy=False)
        prior.in_colour = observation.grey

        def result(x: Array) -> Array:
            x = observation.denormalised(x.astype(values.dtype, copy=False))
            x = np.repeat(x[..., None], 3, 2) if observation.grey else x
            if kept is None or not kept.any():
                return x
            return np.where(kept if x.ndim == 2 else kept[..., None], grid.enlarge(values), x)

        start, iterates = self.iterates(tile, observed, valid, prior)
        return Solving(
            start,
            iterates,
            result,
            grid.enlarge(holes) if holes.any() else None,
            lambda core: totals,
        )

    def degrade(self, clean: Array, settings: Settings, rng: np.random.Generator) -> Array:
        holes = holes_of(clean)
        if holes.all():
            raise InputError("the image has no valid pixel: all are nodata, NaN or infinity")
        observed, grid = self.observe(
            filled(clean, holes, False) if holes.any() else clean, settings
        )
        observed = observed + (settings.noise or 0) / 255 * rng.standard_normal(observed.shape)
        rows, cols = (
            (np.arange(n) * grid.scale + round(offset)).clip(0, side - 1)
            for n, offset, side in zip(observed.shape, grid.offset, holes.shape, strict=False)
        )
        observed[holes[np.ix_(rows, cols)]] = np.nan
        return observed

    @abstractmethod
    def observe(self, clean: Array, settings: Settings) -> tuple[Array, Grid]:
        """What the operator makes of a clean image."""


def _patches(calibration: Calibration, plan: Plan) -> Array:
    if plan.observation.overlays:
        return without_holes(draw_sample(plan.observation, to_edges=True).patches)
    return replace(calibration, observation=plan.observation).patches()
