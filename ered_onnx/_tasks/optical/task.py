"""What deblurring, upscaling and denoising share: levels, holes, defects and the noise."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ered_onnx._grid import Grid
from ered_onnx._measures.planes import are_separate, is_mosaic
from ered_onnx._measures.sample import draw_sample, without_glare, without_holes
from ered_onnx._physics import light
from ered_onnx._records.observation import Observation, filled, holes_of
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks.likelihood import with_own_likelihood
from ered_onnx._tasks.methods import Iterates
from ered_onnx._tasks.optical import parts
from ered_onnx._tasks.optical.calibration import FAR_ABOVE, Calibration, calibrate
from ered_onnx._tasks.optical.photons import DITHERED, is_noise_open, with_photon_noise
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.task import Solving, Task
from ered_onnx._types import Array
from ered_onnx.errors import InputError


class OpticalTask(Task):
    #: Whether holes are filled by mirroring the valid pixels, or by repeating the nearest.
    mirrors_holes = False
    takes_mosaics = False

    def estimate(
        self, observations: Sequence[Observation], settings: Settings, prior: Prior
    ) -> list[Plan]:
        plans = []
        calibrations = zip(observations, calibrate(observations, settings), strict=True)
        for observation, calibration in calibrations:
            plan = Plan(
                observation=calibration.observation,
                settings=calibration.settings,
                notes=calibration.notes,
                per_level=calibration.per_level,
            )
            patches = calibration.patches()
            if not (apart := self._has_parts(plan, patches)):
                plan = with_photon_noise(plan, patches)
            plan = self.describe(self.with_sample(plan, calibration), prior)
            if settings.noise is not None or settings.likelihood:  # which asks for its removal
                plan = replace(plan, declined=False)
            if apart and not plan.declined:
                plan = self._in_parts(plan, observation, settings, prior)
            elif settings.likelihood:
                plan = with_own_likelihood(plan, calibration.sample)
            elif settings.noise is None and plan.settings.noise_model != "photon":
                plan = self.with_noise(plan, _for_noise(patches, calibration, plan))
            elif settings.noise is None and plan.stabiliser and "gain" in plan.estimated:
                even = plan.stabiliser.encode(_for_noise(patches, calibration, plan))
                plan = self.with_model_error(plan, even)
            plans.append(plan)
        return plans

    def _has_parts(self, plan: Plan, patches: Array) -> bool:
        """Whether the image is a mosaic, or has channels that are best restored one by one."""
        observation, settings = plan.observation, plan.settings
        if len(observation.values.shape) == 3:
            if settings.mosaic:
                raise InputError(f"a Bayer mosaic has one channel, and {observation.name} has 3")
            open_ = is_noise_open(plan) and not observation.grey
            return parts.has_own_numbers(settings) or (open_ and are_separate(patches))
        mosaic = settings.mosaic
        if mosaic is None:
            mosaic = bool(observation.bayer) or (not observation.lossy and is_mosaic(patches))
        if mosaic and not self.takes_mosaics:
            raise InputError(
                f"{observation.name} is a Bayer mosaic, whose colours --task {settings.task} would "
                "mix: demosaic it first, or pass --no-mosaic (mosaic=False) to take it as grey"
            )
        if not mosaic and parts.has_own_numbers(settings):
            raise InputError(f"{observation.name} has one channel, so its noise takes one number")
        return mosaic and min(observation.shape) > 1

    def _in_parts(self, plan: Plan, read: Observation, given: Settings, prior: Prior) -> Plan:
        """The parts share the operator of `plan`. Each has its own levels and noise."""
        if plan.settings.kernel is not None:
            # An open curve is chosen later, for all of them.
            curve = "none" if given.tone_curve in (None, "auto") else given.tone_curve
            given = replace(given, kernel=plan.settings.kernel, kernel_size=None, tone_curve=curve)
        pairs = (parts.part_of(read, given, number) for number in range(parts.count_of(read)))
        found = [self.estimate([part], settings, prior)[0] for part, settings in pairs]
        found = [replace(part, kernel_error=plan.kernel_error) for part in found]
        plan, *found = parts.in_agreement([plan, *found])
        if given.noise is None and plan.kernel_error:
            found = [_with_error(part) for part in found]
        # The whole has a noise level too, by which the model is chosen.
        return parts.joined(plan.choosing(noise=max(x.settings.noise or 0 for x in found)), found)

    def with_sample(self, plan: Plan, calibration: Calibration) -> Plan:
        """Estimate what `describe` needs from the patches that calibration has drawn."""
        return plan

    def describe(self, plan: Plan, prior: Prior) -> Plan:
        """Fill in the operator and the grid. The observation has its black and white by now."""
        return plan

    @abstractmethod
    def with_noise(self, plan: Plan, patches: Array) -> Plan:
        """Estimate the noise from N×h×w[×3] patches of valid pixels, with white at 1."""

    def with_model_error(self, plan: Plan, patches: Array) -> Plan:
        """Raise the level of photon noise by the operator's error. The patches are stabilised."""
        return plan

    @abstractmethod
    def iterates(self, tile: Tile, observed: Array, valid: Array | None, prior: Prior) -> Iterates:
        """`observed` is finite, from black at 0 to white at 1. Iterates have the result's size."""

    def solve(self, tile: Tile, prior: Prior) -> Solving:
        if tile.plan.parts:
            return parts.solve_parts(tile, lambda part: self.solve(part, prior))
        observation, values = tile.plan.observation, tile.values
        (observed,), (defects,) = observation.screened(values[None])
        holes = holes_of(observed) & ~defects
        observed = observation.uncovered(observed, tile.down.window, tile.across.window)
        invalid, grid = holes_of(observed), observation.grid
        totals = Totals(defects=int(defects[tile.core(1)].sum()))
        if invalid.all() or tile.plan.declined:
            gaps = grid.enlarge(holes) if holes.any() else None
            return Solving(grid.enlarge(values), iter(()), lambda x: x, gaps)
        valid = kept = None
        if invalid.any():
            observed, valid = filled(observed, invalid, self.mirrors_holes), ~invalid
            # The writer knows of the other holes, and puts back what it had stored there.
            kept = grid.enlarge(invalid & ~holes_of(values))
        observed = observed.astype(np.float32 if prior.network else values.dtype, copy=False)
        prior.in_colour = observation.grey

        def result(x: Array) -> Array:
            x = observation.denormalised(x.astype(values.dtype, copy=False))
            x = _storable(x, tile) if observation.linear and observation.full_scale > 1 else x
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


def _with_error(part: Plan) -> Plan:
    """A part was planned as if its PSF were exact. Photon noise has measured the error itself."""
    noise = math.hypot(part.settings.noise or 0, 0 if part.stabiliser else part.kernel_error)
    return part.choosing(noise=noise)


def _for_noise(patches: Array, calibration: Calibration, plan: Plan) -> Array:
    """The calibration's `patches`, less what has since been set aside or is far too bright."""
    observation = plan.observation
    if observation.overlays:
        patches = without_holes(draw_sample(observation, to_edges=True).patches)
    elif observation.defect_test != calibration.observation.defect_test:
        patches = replace(calibration, observation=observation).patches()
    return less_glare(patches, observation)


def less_glare(patches: Array, observation: Observation) -> Array:
    """The parts of an observation's patches that hold nothing far above its white."""
    glaring = observation.peak > FAR_ABOVE and len(patches)
    return without_glare(patches, FAR_ABOVE) if glaring else patches


def _storable(x: Array, tile: Tile) -> Array:
    """Linear data that keeps its light as whole numbers: a sharpened star may pass the largest, and
    rounding would shift the mean of a few photons."""
    observation, settings = tile.plan.observation, tile.plan.settings
    x, steps = light.spilled(x, 1), observation.full_scale
    if not settings.gain:
        return x
    variance = settings.gain * (x * steps - settings.offset) + settings.read_noise**2
    scale = observation.grid.scale
    places = (
        range(scale * at.window.start, scale * at.window.stop) for at in (tile.down, tile.across)
    )
    return np.where(variance < DITHERED, light.dithered(x * steps, *places) / steps, x).astype(
        x.dtype
    )
