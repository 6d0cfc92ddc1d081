"""What deblurring and super-resolution share: a kernel, then sampling."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ered_onnx._engine.catalogue import LARGE_PHOTO_NET, PHOTO_NET
from ered_onnx._grid import Grid
from ered_onnx._physics import light, tone
from ered_onnx._physics.blur.operator import Blur, grey, inverse_reach
from ered_onnx._physics.camera.highlights import camera_problem
from ered_onnx._physics.kernel_grid import grid_of
from ered_onnx._records.kernel_source import loaded_kernel
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._solvers import schedule
from ered_onnx._tasks.methods import (
    Iterates,
    fitted_table,
    partly_quantised,
    posed,
    solver,
    with_fitted_steps,
)
from ered_onnx._tasks.optical import camera
from ered_onnx._tasks.optical.calibration import SHARP_DETAIL
from ered_onnx._tasks.optical.task import OpticalTask
from ered_onnx._tasks.prior import Prior
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError

_FAINTEST_DEFECT = 0.06  # as a share of white


def check_fit(kernel: Array, shape: tuple[int, ...], name: str) -> None:
    (tall, wide), (height, width) = kernel.shape[:2], shape[:2]
    # An even kernel has been given one more row or column.
    if tall > height | 1 or wide > width | 1:
        raise InputError(f"the kernel ({wide}×{tall}) is larger than {name} ({width}×{height})")


def _blur_grid(kernel: Array, scale: int) -> Grid:
    """An observed pixel lies where the kernel's weight does. A deblurring keeps its grid."""
    if scale == 1:
        return Grid()
    down, across = (round(x, 6) for x in Blur(kernel, (1, 1), scale, periodic=True).offset)
    return Grid(scale, (down, across))


def _radius(kernel: Array, scale: int) -> int:
    """In observed pixels, how far most of a point's light goes."""
    rows, cols = (np.arange(side) - side // 2 for side in kernel.shape[:2])
    squared = float((abs(grey(kernel)) * (rows[:, None] ** 2 + cols**2)).sum())
    return math.ceil(2 * math.sqrt(squared) / scale) + 2


class BlurTask(OpticalTask):
    def default_kernel(self, settings: Settings) -> Array:
        raise InputError("blurring needs --kernel: a file, or a shape such as gaussian:1.6")

    def with_kernel(self, plan: Plan, prior: Prior) -> Plan:
        """For a plan that was given none."""
        return plan.choosing(kernel=self.default_kernel(plan.settings))

    def estimate(
        self, observations: Sequence[Observation], settings: Settings, prior: Prior
    ) -> list[Plan]:
        return camera.with_tone_curve(super().estimate(observations, settings, prior), prior)

    def describe(self, plan: Plan, prior: Prior) -> Plan:
        settings, scale = plan.settings, self.scale(plan.settings)
        plan = plan.choosing(boundary=settings.boundary or "open")
        if grid_of(settings.kernel) is not None and (scale > 1 or settings.boundary == "periodic"):
            raise InputError("a grid of PSFs is only for deblurring with open borders")
        if settings.kernel is None:
            plan = self.with_kernel(plan, prior)
        else:
            height, width = plan.observation.shape[:2]
            check_fit(settings.kernel, (height * scale, width * scale), plan.observation.name)
            if settings.kernel.ndim > len(plan.observation.shape):
                plan = plan.choosing(kernel=grey(settings.kernel))
                plan = plan.noting("the image is grey, so the kernel's channels are averaged")
        observation, kernel = plan.observation, plan.settings.kernel
        observation = replace(observation, grid=_blur_grid(kernel, scale))
        if observation.defect_test is None:
            return replace(plan, observation=observation)
        # Through a blur, no point of the scene can stand out by more than the kernel's peak.
        least = min(_FAINTEST_DEFECT + scale**2 * float(kernel.max()), SHARP_DETAIL)
        test = replace(observation.defect_test, least=least)
        return replace(plan, observation=replace(observation, defect_test=test))

    def model(self, settings: Settings) -> str:
        return LARGE_PHOTO_NET if settings.quality == "best" else PHOTO_NET

    def for_fast(self, plan: Plan, prior: Prior) -> Plan:
        return with_fitted_steps(plan, prior)

    def context(self, plan: Plan, receptive_radius: int) -> int:
        kernel = plan.settings.kernel
        # The two spread a disturbance independently, so their reaches add as widths of blurs do.
        reach = max(*kernel.shape[:2], inverse_reach(kernel, plan.noise))
        return (
            math.ceil(math.hypot(receptive_radius, reach)) + light.REACH * plan.observation.linear
        )

    def iterates(self, tile: Tile, observed: Array, valid: Array | None, prior: Prior) -> Iterates:
        plan, settings = tile.plan, tile.plan.settings
        scale, stages = self.scale(settings), None
        kind = (scale, tile.periodic, observed.dtype.name)
        blur = Blur(settings.kernel, observed.shape, *kind, tile.extent)
        if shot := camera.camera_of(plan, observed, valid, prior):
            problem, headroom = camera_problem(blur, shot, prior.scheduled), shot.headroom
        else:
            radius = _radius(settings.kernel, scale)
            clipped = camera.saturated(plan, observed, prior)
            problem, headroom = posed(plan, blur, observed, valid, radius, clipped), 1
        denoise: Denoise = prior.denoise_image
        if prior.scheduled:
            noise = max(plan.noise, schedule.LEAST_NOISE)
            table = fitted_table(settings, prior)
            table = schedule.for_photons(table) if settings.gain and scale == 1 else table
            stages = schedule.stages(table, noise, settings.kernel, scale)
            denoise = partly_quantised(prior, plan, observed, stages[-1].sigma / headroom)
        if headroom > 1:
            denoise = _dimmed(denoise, headroom)
        return solver(problem, denoise, plan, stages)

    def observe(self, clean: Array, settings: Settings) -> tuple[Array, Grid]:
        scale, (kernel, _) = self.scale(settings), loaded_kernel(settings.kernel)
        rows, cols = (side // scale for side in clean.shape[:2])
        if not rows or not cols:
            raise InputError(f"the image is smaller than the scale {scale}")
        if grid_of(kernel) is not None:
            raise InputError("a blur is simulated with one PSF, and not with a grid of them")
        if kernel is None:
            kernel = self.default_kernel(settings)
        else:
            check_fit(kernel, clean.shape, "the image")
            kernel = grey(kernel) if clean.ndim == 2 else kernel
        blur = Blur(kernel, (rows, cols), scale, settings.boundary == "periodic", clean.dtype.name)
        widths = [(reach, reach) for reach in blur.reach] + [(0, 0)] * (clean.ndim - 2)
        scene = np.pad(clean[: rows * scale, : cols * scale], widths, mode="symmetric")
        curve = tone.named(settings.tone_curve or "none")
        return curve.encode(blur.forward(curve.decode(scene))), _blur_grid(kernel, scale)


def _dimmed(denoise: Denoise, headroom: float) -> Denoise:
    """The denoiser on the image divided by `headroom`, since a network clips what passes white."""
    return lambda image, sigma: denoise(image / headroom, sigma / headroom) * headroom
