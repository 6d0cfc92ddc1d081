"""Super-resolution: pixels 0, S, 2S… of the scene convolved with a kernel, plus noise."""

from functools import partial

from ered_onnx._grid import Grid
from ered_onnx._measures.reduction import LEAST_NOISE, Reduction, estimate_reduction
from ered_onnx._notes import Note, coded
from ered_onnx._physics import kernels
from ered_onnx._physics.psf import psf_of
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.settings import Settings
from ered_onnx._tasks import method_rules
from ered_onnx._tasks.optical import blur, camera, levels, noise, parts, photons, solving
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.planning import planner
from ered_onnx._tasks.rules import fills, measurement
from ered_onnx._tasks.task import Task
from ered_onnx._types import Array

_USUAL_SCALE = 2
# A kernel's peak times the scale squared, below which it is softer than any resizer's.
_SOFT = 0.5
# White noise above this level, and this share of the network's, is measured better directly.
_STRONG, _AGREED = 10, 0.85
_SHARPENED = Note(
    "soft-image",
    "the image is soft, and is sharpened as if its lens were; "
    "if the scene itself is soft, use --kernel bicubic",
    doubt=True,
)


def _scale(how: Settings | Decisions) -> int:
    return how.scale or _USUAL_SCALE


@fills("scale")
def scale(case: ImageCase) -> Decisions:
    return case.decided.settling("default", scale=_USUAL_SCALE)


@measurement
def _reduction(case: ImageCase) -> Reduction | None:
    """Estimate how the image was made small, if its PSF is open and it shows enough of a scene."""
    if not case.decided.is_open("psf") or levels.appearance(case).sparse:
        return None
    patches = levels.less_glare(case, levels.valid_patches(case))
    return estimate_reduction(patches, _scale(case.decided))


@fills("psf")
def psf(case: ImageCase) -> Decisions:
    """Take the estimated kernel, or a bicubic one where there can be no estimate."""
    decided, found = case.decided, _reduction(case)
    if found is None:
        return decided.settling("default", psf=psf_of(kernels.bicubic(_scale(decided))))
    soft = bool(found.kernel.max() * _scale(decided) ** 2 < _SOFT)
    return decided.settling("estimate", *[_SHARPENED] * soft, psf=psf_of(found.kernel))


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
        parts.mosaic,
        parts.separate_channels,
        parts.check_parts(takes_mosaics=False),
        photons.photon_noise,
        photons.photon_white,
        blur.check_psf,
        psf,
        method_rules.declined_at_no_strength,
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
    planner=planner,
    solve=partial(solving.solve, blur.iterates),
    context=blur.context,
    model=blur.usual_model,
    scale=_scale,
    degrade=partial(solving.degrade, _observe),
)
