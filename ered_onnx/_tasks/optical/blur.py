"""What deblurring and super-resolution share: a kernel, then sampling."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ered_onnx._engine.catalogue import LARGE_PHOTO_NET, PHOTO_NET
from ered_onnx._engine.device import CPU
from ered_onnx._grid import Grid
from ered_onnx._physics import light, tone
from ered_onnx._physics.blur.operator import Blur, inverse_reach
from ered_onnx._physics.camera.exposure import Camera
from ered_onnx._physics.camera.highlights import camera_problem
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.psf import Psf, PsfGrid, psf_of
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.kernel_source import loaded_kernel
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._solvers import schedule
from ered_onnx._tasks.method_rules import int8_from
from ered_onnx._tasks.methods import Iterates, fitted_table, partly_quantised, posed, solver
from ered_onnx._tasks.optical.camera import ceiling_of
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.rules import fills
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError
from ered_onnx.transforms import named

_AFTER_DENOISING = 10  # pixels that the safeguard and --strength look around the network's result


def check_fit(kernel: Array, shape: tuple[int, ...], name: str) -> None:
    (tall, wide), (height, width) = kernel.shape[:2], shape[:2]
    # An even kernel has been given one more row or column.
    if tall > height | 1 or wide > width | 1:
        raise InputError(f"the kernel ({wide}×{tall}) is larger than {name} ({width}×{height})")


@fills("boundary")
def boundary(case: ImageCase) -> Decisions:
    """Take the scene beyond the frame as unknown."""
    return case.decided.settling("default", boundary="open")


@fills()
def check_psf(case: ImageCase) -> None:
    """Refuse a PSF from the user or a report that cannot have blurred this image."""
    decided, scale = case.decided, case.decided.scale or 1
    if decided.psf is None or (decided.origins["psf"] != "user" and scale > 1):
        return
    if isinstance(decided.psf, PsfGrid) and (scale > 1 or decided.boundary == "periodic"):
        raise InputError("a grid of PSFs is only for deblurring with open borders")
    height, width = case.observation.shape[:2]
    check_fit(decided.psf.kernel, (height * scale, width * scale), case.observation.name)


@fills("int8_from")
def precision(case: ImageCase) -> Decisions:
    """Allow int8 in the stages of a fitted schedule whose noise hides its rounding."""
    sigmas = int8_from(case) if case.decided.scheduled else (None, None)
    return case.decided.settling("default", int8_from=sigmas)


def usual_model(how: Settings | Decisions) -> str:
    """Return the shipped model that was trained inside the solver, for this quality."""
    return LARGE_PHOTO_NET if how.quality == "best" else PHOTO_NET


def grid_of_pixels(kernel: Array, scale: int) -> Grid:
    """Place each observed pixel where the kernel's weight lies. A deblurring keeps its grid."""
    if scale == 1:
        return Grid()
    down, across = (round(x, 6) for x in Blur(kernel, (1, 1), scale, periodic=True).offset)
    return Grid(scale, (down, across))


def radius_of(psf: Psf, scale: int) -> float:
    """Return the root mean square distance that a point's light goes, in observed pixels."""
    rows, cols = (np.arange(side) - side // 2 for side in psf.grey.shape)
    return math.sqrt(float((abs(psf.grey) * (rows[:, None] ** 2 + cols**2)).sum())) / scale


def context(plan: Plan, receptive_radius: int) -> int:
    """Return the overlap that a tile needs, for the network and the inverse filter together."""
    assert plan.decided.psf
    kernel = plan.decided.psf.kernel
    # The two spread a disturbance independently, so their reaches add as widths of blurs do.
    reach = max(*kernel.shape[:2], inverse_reach(kernel, plan.noise))
    return math.ceil(math.hypot(receptive_radius, reach)) + light.REACH * plan.decided.linear


def _problem(plan: Plan, blur: Blur, observed: Array, valid: Array | None) -> tuple[Problem, float]:
    """Return a tile's data term, and the brightest value that its denoiser must be able to return.

    This is the one place where clipping comes in: as lower bounds among the samples.
    """
    decided, curve = plan.decided, tone.named(plan.decided.tone_curve or "none")
    assert decided.psf
    noise, ceiling = max(plan.noise, schedule.LEAST_NOISE), ceiling_of(decided)
    camera = Camera(observed, noise, curve, ceiling, valid, decided.inexact, decided.lamps)
    # With no curve, Algorithm 1 and super-resolution stay as the paper has them.
    clips = decided.scheduled and blur.scale == 1 and camera.overexposed
    if plan.likelihood is None and not decided.linear and (clips or not curve.linear):
        surveyed = decided.scheduled or decided.lamps
        return camera_problem(blur, camera, surveyed), camera.headroom
    radius = math.ceil(2 * radius_of(decided.psf, blur.scale)) + 2
    clipped = camera.clipped if clips and decided.linear else None
    return posed(plan, blur, observed, valid, radius, clipped), 1


def _needed_last(tile: Tile, blur: Blur, prior: Prior) -> tuple[slice, ...]:
    """Return the part of x that the last call must see to make the tile's core, or () for all.

    The rest of the overlap is there for the PSF's ringing, which only the data steps spread.
    """
    decided, window, multiple = tile.plan.decided, [], prior.info.size_multiple
    # A device keeps to one shape. Linear data gets its light back from all around, and the
    # endless families of transformations mix the whole window.
    on_cpu = prior.guarded and prior.network and prior.network.provider == CPU
    if not (on_cpu and named(decided.transform).elements) or decided.linear:
        return ()
    radius = prior.info.receptive_field // 2 + _AFTER_DENOISING
    for core, reach, side in zip(tile.core(), blur.reach, blur.shape, strict=True):
        # Whole blocks of the network go from each end, so it meets the rest as it would have.
        spare = (reach + core.start, side - reach - core.stop)
        before, after = (max(x - radius, 0) // multiple * multiple for x in spare)
        window.append(slice(before, side - after))
    return () if window == [slice(0, side) for side in blur.shape] else tuple(window)


def iterates(tile: Tile, observed: Array, valid: Array | None, prior: Prior) -> Iterates:
    """Start the method on a tile with one kernel, whose values are finite and have white at 1."""
    plan, decided = tile.plan, tile.plan.decided
    assert decided.psf
    kernel, scale, stages = decided.psf.kernel, decided.scale or 1, None
    blur = Blur(kernel, observed.shape, scale, tile.periodic, observed.dtype.name, tile.extent)
    problem, headroom = _problem(plan, blur, observed, valid)
    denoise: Denoise = prior.denoise_image
    if decided.scheduled:
        table = fitted_table(decided, prior)
        table = schedule.for_photons(table) if decided.gain and scale == 1 else table
        stages = schedule.stages(table, max(plan.noise, schedule.LEAST_NOISE), kernel, scale)
        if observed.shape[:2] == tile.values.shape[:2]:  # and not one cell of a grid of PSFs
            stages[-1] = replace(stages[-1], window=_needed_last(tile, blur, prior))
        denoise = partly_quantised(prior, plan, observed, stages[-1].sigma / headroom)
    if headroom > 1:
        denoise = _dimmed(denoise, headroom)
    return solver(problem, denoise, plan, stages)


def _dimmed(denoise: Denoise, headroom: float) -> Denoise:
    """Run the denoiser on the image divided by `headroom`, since a network clips above white."""
    return lambda image, sigma: denoise(image / headroom, sigma / headroom) * headroom


def observe(
    clean: Array, settings: Settings, scale: int, usual: Callable[[], Array]
) -> tuple[Array, Grid]:
    """Blur and sample a clean image. `usual` gives the kernel if the settings have none."""
    given = loaded_kernel(settings.kernel)[0]
    rows, cols = (side // scale for side in clean.shape[:2])
    if not rows or not cols:
        raise InputError(f"the image is smaller than the scale {scale}")
    if given is None:
        kernel = usual()
    elif isinstance(psf := psf_of(given), PsfGrid):
        raise InputError("a blur is simulated with one PSF, and not with a grid of them")
    else:
        check_fit(psf.kernel, clean.shape, "the image")
        kernel = psf.grey if clean.ndim == 2 else psf.kernel
    blur = Blur(kernel, (rows, cols), scale, settings.boundary == "periodic", clean.dtype.name)
    widths = [(reach, reach) for reach in blur.reach] + [(0, 0)] * (clean.ndim - 2)
    scene = np.pad(clean[: rows * scale, : cols * scale], widths, mode="symmetric")
    curve = tone.named(settings.tone_curve or "none")
    return curve.encode(blur.forward(curve.decode(scene))), grid_of_pixels(kernel, scale)
