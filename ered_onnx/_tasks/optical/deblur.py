"""Deblurring: the scene convolved with a kernel, plus noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import TYPE_CHECKING

from ered_onnx._measures.noise import compression_noise
from ered_onnx._measures.noise_level import NoiseReading
from ered_onnx._measures.overlays import Box, find_overlays, is_unblurred
from ered_onnx._physics.blur.operator import grey
from ered_onnx._physics.kernel_grid import blended, grid_kernel, grid_of, parts
from ered_onnx._records.kernel_source import frozen_kernel
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._tasks.methods import Iterates
from ered_onnx._tasks.optical.blur import BlurTask
from ered_onnx._tasks.optical.camera import ceiling_of
from ered_onnx._tasks.optical.points import with_psf_of_points
from ered_onnx._tasks.prior import Prior
from ered_onnx._types import Array

if TYPE_CHECKING:
    from ered_onnx._psf.estimate import Estimate

# An estimated kernel's error counts as noise: this multiple of the misfit that the judge expects.
_MISFIT = 2.5
# Below this level PhotoNet loses 0.2 to 0.3 dB on FFDNet, on captured blur too.
_WEAK_NOISE = 3
_BLIND_CALLS = 3  # with an inexact PSF a fourth mostly gains under 0.05 dB, and 0.4 on text
_CLEAR_ERROR = 1.2  # times the level of photon noise, above which the excess is the PSF's error
_BARS = "the image has plain bars or a frame, which take no part and are kept as they are"
_CAPTIONS = "the image has sharp lettering, which takes no part and is kept as it is"


@dataclass(frozen=True, kw_only=True)
class _DeblurPlan(Plan):
    #: The whole image's shape, which a grid of PSFs spans.
    frame: tuple[int, ...]


def overlays_of(observation: Observation) -> tuple[tuple[Box, ...], tuple[Box, ...]]:
    """The bars of an observation whose black and white are known, and its likely captions."""
    return find_overlays(replace(observation, defect_test=None), observation.lossy)


def estimated_kernel(
    observation: Observation, size: int | None, uniform: bool = False
) -> "Estimate":
    """The blind estimate for an observation whose black and white are known."""
    from ered_onnx._psf.estimate import estimate

    found = estimate(observation, ceiling_of(observation), size, uniform)
    frozen = grid_kernel if found.kernel.ndim == 4 else frozen_kernel
    return replace(found, kernel=frozen(found.kernel))


class Deblur(BlurTask):
    def model(self, settings: Settings) -> str:
        weak = settings.noise is not None and settings.noise < _WEAK_NOISE
        return "" if weak and settings.quality in (None, "default") else super().model(settings)

    def for_fast(self, plan: Plan, prior: Prior) -> Plan:
        settings = plan.settings
        usual = settings.iterations is None and settings.quality in (None, "default")
        if usual and plan.kernel_error and prior.guarded:
            plan = plan.choosing(iterations=_BLIND_CALLS)
        return super().for_fast(plan, prior)

    def with_kernel(self, plan: Plan, prior: Prior) -> Plan:
        from ered_onnx._psf.estimate import curve_odds

        if starry := with_psf_of_points(plan):
            return starry
        periodic = plan.settings.boundary == "periodic"
        found = estimated_kernel(plan.observation, plan.settings.kernel_size, periodic)
        plan = plan.estimating(kernel=found.kernel).noting(*found.notes)
        if found.verdict is None:
            return replace(plan, declined=True)
        error = 255 * _MISFIT * found.verdict.misfit
        return replace(plan, kernel_error=error, curve_odds=curve_odds(found.verdict))

    def describe(self, plan: Plan, prior: Prior) -> Plan:
        plan = _DeblurPlan(**vars(plan), frame=plan.observation.shape)
        if plan.settings.kernel is not None and plan.settings.kernel_size:
            plan = plan.noting("the PSF is given, so --kernel-size has no effect")
        if plan.settings.boundary == "periodic":
            return super().describe(plan, prior)
        image = plan.observation
        bars, captions = overlays_of(image)
        plan = replace(plan, observation=replace(image, overlays=bars + captions))
        plan = super().describe(plan, prior)
        kernel = grey(plan.settings.kernel)
        captions = tuple(box for box in captions if is_unblurred(image, box, kernel))
        plan = replace(plan, observation=replace(plan.observation, overlays=bars + captions))
        return plan.noting(*[_BARS] * bool(bars), *[_CAPTIONS] * bool(captions))

    def with_noise(self, plan: Plan, patches: Array) -> Plan:
        observation, kernel = plan.observation, grey(plan.settings.kernel)
        if plan.declined:  # so the level is only reported
            white = NoiseReading.of(patches, None, observation.lossy).white
            return plan.estimating(noise=round(white, 2))
        reading = NoiseReading.of(
            patches, kernel, observation.lossy, None, plan.settings.noise_model
        )
        compression = compression_noise(observation.quantisation) if observation.lossy else 0
        level = math.hypot(reading.for_deconvolution(compression), plan.kernel_error)
        return plan.estimating(noise=round(level, 2)).noting(*reading.doubts())

    def with_model_error(self, plan: Plan, patches: Array) -> Plan:
        level, measured = plan.settings.noise or 0, self.with_noise(plan, patches)
        return measured if (measured.settings.noise or 0) > _CLEAR_ERROR * level else plan

    def iterates(self, tile: Tile, observed: Array, valid: Array | None, prior: Prior) -> Iterates:
        """Under a grid of PSFs, each cell is restored with a margin, and the cells are blended."""
        if (grid := grid_of(tile.plan.settings.kernel)) is None:
            return super().iterates(tile, observed, valid, prior)
        assert isinstance(tile.plan, _DeblurPlan)
        pieces = list(parts(grid, tile.plan.frame, tile.down.window, tile.across.window))
        runs: list[Iterator[Array]] = []
        for kernel, window, _ in pieces:
            seen = None if valid is None or valid[window].all() else valid[window]
            if kernel.size == 1 or (seen is not None and not seen.any()):
                runs.append(repeat(observed[window], tile.plan.steps))
                continue
            own = replace(tile, plan=tile.plan.choosing(kernel=frozen_kernel(kernel)))
            runs.append(super().iterates(own, observed[window], seen, prior)[1])
        return observed, (blended(pieces, images, observed) for images in zip(*runs, strict=False))


TASK = Deblur()
