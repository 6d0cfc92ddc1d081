"""Deblurring: the scene convolved with a kernel, plus noise."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import TYPE_CHECKING, Any, NoReturn

from ered_onnx._notes import Note, coded
from ered_onnx._physics.kernel_grid import blended
from ered_onnx._physics.kernel_grid import parts as cells_in
from ered_onnx._physics.psf import PsfGrid, RadiusMap, psf_of
from ered_onnx._physics.radius_map import layers
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._tasks import method_rules
from ered_onnx._tasks.methods import Iterates
from ered_onnx._tasks.optical import blur, camera, levels, noise, parts, photons, solving
from ered_onnx._tasks.optical.overlays import likely_overlays, overlays
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.planning import planner
from ered_onnx._tasks.optical.points import points_of
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.rules import fills, measurement
from ered_onnx._tasks.task import Task
from ered_onnx._types import Array
from ered_onnx.errors import InputError

if TYPE_CHECKING:
    from ered_onnx._psf.estimate import Estimate

# An estimated kernel's error counts as noise: this multiple of this power of the misfit that the
# judge expects, in levels. A large misfit lies at strong edges, where less of it shows.
_MISFIT, _MISFIT_POWER = 1.9, 0.7
# Below this level PhotoNet loses 0.2 to 0.3 dB on FFDNet, on captured blur too.
_WEAK_NOISE = 3
_BLIND_CALLS = 3  # with an inexact PSF a fourth mostly gains under 0.05 dB, and 0.4 on text


def estimated_kernel(case: ImageCase, uniform: bool) -> "Estimate":
    """Estimate the blur away from the likely overlays. With `uniform` it is one kernel."""
    from ered_onnx._psf.estimate import estimate

    bars, captions = likely_overlays(case)
    image = replace(levels.screened(case), overlays=bars + captions)
    decided = case.decided
    ceiling = camera.ceiling_of(decided)
    return estimate(image, ceiling, decided.kernel_size, uniform, decided.blur or "auto")


@measurement
def _blind(case: ImageCase) -> "Estimate | None":
    """Return the blind estimate, unless the PSF is known or the image's points show it."""
    if not case.decided.is_open("psf") or points_of(case):
        return None
    from ered_onnx._psf.estimate import for_stack

    found = estimated_kernel(case, case.decided.boundary == "periodic")
    return for_stack(found) if case.planes[1:] else found


@fills("psf", "psf_error")
def psf(case: ImageCase) -> Decisions:
    """Take the PSF from the image's stars or beads, or else estimate it blindly."""
    decided = case.decided
    if points := points_of(case):
        text = f"the PSF is the mean shape of {points[1]} stars or beads in the image"
        decided = decided.settling("estimate", Note("psf-of-points", text), psf=psf_of(points[0]))
    elif found := _blind(case):
        error = _MISFIT * (255 * found.verdict.misfit) ** _MISFIT_POWER if found.verdict else 0.0
        return decided.settling("estimate", *found.notes, psf=psf_of(found.kernel), psf_error=error)
    hints = {
        "--kernel-size": case.asked.kernel_size,
        "--blur": case.asked.blur not in (None, "auto"),
    }
    notes = [
        Note("option-unused", f"the PSF is given, so {option} has no effect")
        for option, given in hints.items()
        if given and case.asked.kernel is not None
    ]
    return decided.settling("default", *notes, psf_error=0.0)


@fills("declined")
def declined(case: ImageCase) -> Decisions:
    """Leave an image as it is if no PSF improves it, unless its noise is given, to be removed."""
    found, asked = _blind(case), case.asked
    if found is None or not case.decided.strength:
        return case.decided.settling("default", declined=not case.decided.strength)
    useless = found.verdict is None and asked.noise is None and not asked.likelihood
    return case.decided.settling("estimate", declined=useless)


def _noise(case: ImageCase, patches: Array) -> noise.Noise:
    """Measure the noise, and add to it what the PSF fails to explain."""
    decided = case.decided
    assert decided.psf
    if decided.declined and not decided.psf.blurs:  # so the level is only reported
        return noise.Noise(noise.reading_of(case, patches).white)
    # What is in focus has detail that the PSF would have removed, which would pass for noise.
    kernel = None if isinstance(decided.psf, RadiusMap) else decided.psf.grey
    reading = noise.reading_of(case, patches, kernel)
    level = math.hypot(reading.for_deconvolution(noise.compression_of(case)), decided.psf_error)
    notes = coded("camera-noise", reading.notes())
    if reading.doubts() != reading.notes():
        notes = coded("psf-too-wide", reading.doubts(), True)
    return noise.Noise(round(level, 2), notes, reading.camera is not None)


def _blind_odds(case: ImageCase) -> float | None:
    """Return the log odds of a tone curve, if the blind estimate has found them."""
    found = _blind(case)
    if found is None or found.verdict is None:
        return None
    from ered_onnx._psf.curve_judge import if_it_matters

    return if_it_matters(found.verdict.curve, found.verdict.curve_effect)


def _model(how: Settings | Decisions) -> str:
    weak = how.noise is not None and how.noise < _WEAK_NOISE
    return "" if weak and how.quality in (None, "default") else blur.usual_model(how)


def _calls(case: ImageCase) -> dict[str, Any]:
    decided = case.decided
    blind = decided.quality in (None, "default") and decided.psf_error
    fewer = blind and method_rules.prior_of(case).guarded
    return method_rules.fitted_calls(case, _BLIND_CALLS if fewer else None)


def _iterates(tile: Tile, observed: Array, valid: Array | None, prior: Prior) -> Iterates:
    """Start the method. Where the PSF varies, each part is restored with a margin, and blended."""
    plan = tile.plan
    if not isinstance(grid := plan.decided.psf, PsfGrid):
        return blur.iterates(tile, observed, valid, prior)
    where = (grid.values, plan.frame, tile.down.window, tile.across.window)
    pieces = list(layers(*where, observed) if isinstance(grid, RadiusMap) else cells_in(*where))
    runs: list[Iterator[Array]] = []
    for kernel, window, _ in pieces:
        seen = None if valid is None or valid[window].all() else valid[window]
        if kernel.size == 1 or (seen is not None and not seen.any()):
            runs.append(repeat(observed[window], plan.steps))
            continue
        own = replace(tile, plan=plan.varied(psf=psf_of(kernel)))
        runs.append(blur.iterates(own, observed[window], seen, prior)[1])
    return observed, (blended(pieces, images, observed) for images in zip(*runs, strict=False))


def _no_kernel() -> NoReturn:
    raise InputError("blurring needs --kernel: a file, or a shape such as gaussian:1.6")


#: The rules that must have run before a PSF can be estimated.
BEFORE_PSF = (method_rules.defaults, *levels.READING, levels.clipping, blur.boundary)
TASK = Task(
    rules=(
        *BEFORE_PSF,
        parts.mosaic,
        parts.separate_channels,
        parts.check_parts(takes_mosaics=False),
        photons.photon_noise,
        photons.photon_white,
        blur.check_psf,
        psf,
        declined,
        overlays,
        noise.hot_pixels,
        noise.noise(_noise, with_psf_error=True),
        camera.tone_curve(_blind_odds),
        noise.linear,
        camera.highlights,
        method_rules.model,
        method_rules.transform(),
        method_rules.calls(_calls),
        blur.precision,
        parts.parts,
    ),
    planner=planner,
    solve=partial(solving.solve, _iterates),
    context=blur.context,
    model=_model,
    degrade=partial(solving.degrade, partial(blur.observe, scale=1, usual=_no_kernel)),
)
