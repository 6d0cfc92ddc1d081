"""Super-resolution: pixels 0, S, 2S… of the scene convolved with a kernel, plus noise."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ered_onnx._grid import Grid
from ered_onnx._measures.palette import has_exact_values
from ered_onnx._measures.reduction import LEAST_NOISE, Reduction, estimate_reduction
from ered_onnx._notes import Note, coded
from ered_onnx._physics import kernels
from ered_onnx._physics.psf import psf_of
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._tasks import method_rules
from ered_onnx._tasks.optical import artefacts, blur, camera, levels, noise, parts, photons, solving
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.planning import planner
from ered_onnx._tasks.rules import Rule, fills, measurement
from ered_onnx._tasks.task import Task
from ered_onnx._types import Array, Denoise

_USUAL_SCALE = 2
# The `_peak` below which a kernel is softer than any resizer's, and that above which it is clearly
# narrower than the pixel itself.
_SOFT, _ALIASED = 0.5, 1.25
# White noise above this level, and this share of the network's, is measured better directly.
_STRONG, _AGREED = 10, 0.85
_SHARPENED = Note(
    "soft-image",
    "the image is soft, and is sharpened as if its lens were; "
    "if the scene itself is soft, use --kernel bicubic",
    doubt=True,
)
_JAGGED = Note(
    "aliased",
    "the image was made small without antialiasing, so fine patterns may come out worse than in a "
    "plain enlargement (--strength 0)",
    doubt=True,
)
_REPEATED = Note(
    "exact-values",
    "the image has a few exact values, as pixel art or a mask has, so each pixel is repeated "
    "(--no-exact-values restores it as a photograph)",
)


def _scale(how: Settings | Decisions) -> int:
    return how.scale or _USUAL_SCALE


def _peak(kernel: Array, decided: Decisions) -> float:
    """Return the kernel's largest value, as a multiple of that of a box one pixel wide."""
    return float(kernel.max()) * _scale(decided) ** 2


@fills("scale")
def scale(case: ImageCase) -> Decisions:
    return case.decided.settling("default", scale=_USUAL_SCALE)


@fills("exact_values")
def exact_values(case: ImageCase) -> Decisions:
    """Recognise pixel art or a mask of labels, unless the user has described a blur or a noise."""
    asked = case.asked
    if asked.kernel is not None or asked.noise is not None or asked.gain or asked.likelihood:
        return case.decided.settling("default", exact_values=False)
    found = has_exact_values(levels.unscreened_patches(case))
    return case.decided.settling("estimate", *[_REPEATED] * found, exact_values=found)


@fills("declined")
def declined(case: ImageCase) -> Decisions:
    """Only resize an image whose values are exact, or if the user asks for no change."""
    decided = case.decided
    return decided.settling("default", declined=decided.exact_values or not decided.strength)


@measurement
def _reduction(case: ImageCase) -> Reduction | None:
    """Estimate how the image was made small, if its PSF is open and it shows enough of a scene."""
    decided = case.decided
    # Rows that were interpolated would pass for a soft lens.
    unlike = decided.exact_values or decided.interlaced
    if not decided.is_open("psf") or unlike or levels.appearance(case).sparse:
        return None
    patches = levels.less_glare(case, levels.valid_patches(case))
    return estimate_reduction(patches, _scale(case.decided))


@fills("psf")
def psf(case: ImageCase) -> Decisions:
    """Take the estimated kernel, or a bicubic one where there can be no estimate."""
    decided, found = case.decided, _reduction(case)
    if found is None:
        return decided.settling("default", psf=psf_of(kernels.bicubic(_scale(decided))))
    soft = _peak(found.kernel, decided) < _SOFT
    return decided.settling("estimate", *[_SHARPENED] * soft, psf=psf_of(found.kernel))


@fills()
def check_aliasing(case: ImageCase) -> Decisions | None:
    """Doubt the result if the kernel, estimated or given, is narrower than a pixel."""
    decided = case.decided
    if decided.psf and not decided.declined and _peak(decided.psf.kernel, decided) > _ALIASED:
        return decided.settling("estimate", _JAGGED)
    return None


def _noise(case: ImageCase, patches: Array) -> noise.Noise:
    """Measure the noise, starting from the level that came with the kernel if one did."""
    reading, least = noise.reading_of(case, patches), 255 * LEAST_NOISE
    if found := _reduction(case):  # whose network misses much of a camera's grain
        level = round(max(255 * found.noise, least), 2)
        if max(_AGREED * level, _STRONG) < reading.white < level:
            level = reading.white
    else:
        level = max(reading.white, noise.compression_of(case))
    notes = coded("camera-noise", reading.notes())
    return noise.Noise(
        max(reading.for_enlargement(level), least), notes, reading.camera is not None
    )


def _planner(
    rules: Sequence[Rule], pages: Sequence[Observation], asked: Settings, denoiser: Denoise
) -> list[Plan]:
    """Plan the pages, and have alpha follow the pixels that are only repeated."""
    plans = planner(rules, pages, asked, denoiser)
    for number, plan in enumerate(plans):
        if plan.decided.exact_values:
            grid = replace(Grid.enlarged(_scale(plan.decided)), blocky=True)
            plans[number] = replace(plan, observation=replace(plan.observation, grid=grid))
    return plans


def _observe(clean: Array, settings: Settings) -> tuple[Array, Grid]:
    factor = _scale(settings)
    return blur.observe(clean, settings, factor, partial(kernels.bicubic, factor))


TASK = Task(
    rules=(
        method_rules.defaults,
        *levels.READING,
        levels.clipping,
        blur.boundary,
        scale,
        exact_values,
        artefacts.interlaced,
        artefacts.impulses,
        parts.mosaic,
        parts.separate_channels,
        parts.check_parts(takes_mosaics=False),
        photons.photon_noise,
        photons.photon_white,
        blur.check_psf,
        psf,
        declined,
        check_aliasing,
        noise.hot_pixels,
        noise.noise(_noise),
        camera.tone_curve(),
        noise.linear,
        camera.highlights,
        method_rules.model,
        method_rules.transform(),
        method_rules.calls(method_rules.fitted_calls),
        blur.precision,
        parts.parts,
    ),
    planner=_planner,
    solve=partial(solving.solve, blur.iterates),
    context=blur.context,
    model=blur.usual_model,
    scale=_scale,
    degrade=partial(solving.degrade, _observe),
)
