"""The rules for an image's hot pixels, for the kind and level of its noise, and for linearity."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ered_onnx._measures.noise import compression_noise
from ered_onnx._measures.noise_level import NoiseReading
from ered_onnx._measures.sample import draw_sample, without_holes
from ered_onnx._notes import Note
from ered_onnx._physics import tone
from ered_onnx._physics.checked import check_likelihood
from ered_onnx._physics.whitening import CameraNoise
from ered_onnx._records.decisions import Decisions, Origin
from ered_onnx._tasks.likelihood import own_likelihood
from ered_onnx._tasks.optical import levels
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.parts import part_cases
from ered_onnx._tasks.optical.photons import has_photons, is_in_parts, photon_level, photon_model
from ered_onnx._tasks.optical.points import has_psf_of_points
from ered_onnx._tasks.rules import Rule, fills
from ered_onnx._types import Array

_FAINTEST_DEFECT = 0.06  # as a share of white
_CLEAR_ERROR = 1.2  # times the level of photon noise, above which the excess is the PSF's error
# Noise is told from the scene in blocks of this side, and fewer pixels than this show too few.
_LEAST_SIDE, _FEWEST_PIXELS = 8, 24 * 24
TOO_SMALL = Note("too-small", "the image is too small to measure its noise: give --noise", True)


@dataclass(frozen=True)
class Noise:
    """What a task makes of an image's noise."""

    #: The level that its solver does best with, where black is 0 and white 255.
    level: float
    notes: tuple[Note, ...] = ()
    #: Whether it is a camera's, and its description if the solver can use one.
    of_camera: bool = False
    camera: CameraNoise | None = None


#: From a case and N×h×w[×3] patches of its valid pixels, with white at 1.
Measure = Callable[[ImageCase, Array], Noise]


def is_too_thin(case: ImageCase) -> bool:
    """Tell whether the image holds no block in which noise could be told from the scene."""
    return min(case.observation.shape[:2]) < _LEAST_SIDE


def reading_of(
    case: ImageCase, patches: Array, kernel: Array | None = None, certainty: float | None = None
) -> NoiseReading:
    """Measure white and camera noise, keeping to the kind that has been decided or given."""
    model = "photon" if case.decided.gain is not None else case.decided.noise_model
    return NoiseReading.of(patches, kernel, case.observation.lossy, certainty, model)


def compression_of(case: ImageCase) -> float:
    """Return the error that lossy compression has left, where white is 255."""
    return compression_noise(case.observation.quantisation) if case.observation.lossy else 0


@fills("hot_pixels", "defect_test")
def hot_pixels(case: ImageCase) -> Decisions:
    """Leave out single pixels that stand out by more than the noise and the blur allow."""
    # Outliers are for a likelihood of the user's to judge.
    decided = case.decided.settling(
        "default", hot_pixels="off" if case.decided.likelihood else "keep"
    )
    if decided.hot_pixels == "off":
        return decided.settling("default", defect_test=None)
    least = levels.SHARP_DETAIL
    if decided.psf:
        # Through a blur, no point of the scene can stand out by more than the kernel's peak.
        peak = (decided.scale or 1) ** 2 * float(decided.psf.kernel.max())
        least = min(_FAINTEST_DEFECT + peak, least)
    return decided.settling("estimate", defect_test=levels.defect_test(case, least))


def _patches(case: ImageCase) -> Array:
    """Return the image's patches, less its overlays, its defects and what is far too bright."""
    image = case.observation.read_as(case.decided)
    if image.overlays:
        patches = draw_sample(image, to_edges=True).patches
    else:
        patches = image.screened(levels.appearance(case).sample)[0]
    return levels.less_glare(case, without_holes(patches))


def noise(measure: Measure, with_psf_error: bool = False) -> Rule:
    """Make the rule for the noise's kind and level, from a task's way to measure white noise.

    `with_psf_error` has that measure raise the level of photon noise too, where the PSF misfits.
    """

    def choose(case: ImageCase) -> Decisions:
        decided = case.decided
        unit = 255 * decided.per_level
        if parts := part_cases(case):
            # The whole has a level too, by which the model is chosen.
            level = max(part.decided.noise or 0 for part in parts)
            return decided.settling("default", noise=level, noise_model="photon", camera_noise=None)
        decided = _with_model(decided)
        if decided.likelihood:
            if (sample := levels.appearance(case).sample).size:
                check_likelihood(decided.likelihood, sample * decided.full_scale)
            level = own_likelihood(decided).level / decided.per_level
            return decided.settling("default", noise=level, camera_noise=None)
        if isinstance(decided.gain, float) and not is_in_parts(decided):
            level, own = photon_level(decided) / decided.per_level, decided.origins["gain"]
            if with_psf_error and has_photons(decided) and own == "estimate":
                found = measure(case, photon_model(decided)[1].encode(_patches(case)))
                if found.level / unit > _CLEAR_ERROR * level and decided.is_open("noise"):
                    decided = decided.settling("estimate", *found.notes, noise=found.level / unit)
            return decided.settling("default", noise=level, camera_noise=None)
        if not decided.is_open("noise") and decided.noise_model != "camera":
            return decided.settling("default", noise_model="white", camera_noise=None)
        found = measure(case, _patches(case))
        if (
            is_too_thin(case)
            or case.observation.shape[0] * case.observation.shape[1] < _FEWEST_PIXELS
        ):
            found = replace(found, notes=(*found.notes, TOO_SMALL))
        return decided.settling(
            "estimate",
            *found.notes,
            noise=round(found.level, 2) / unit,
            noise_model="camera" if found.of_camera else "white",
            camera_noise=found.camera,
        )

    return Rule(("noise", "noise_model", "camera_noise"), choose)


def _with_model(decided: Decisions) -> Decisions:
    """Name the noise model photon noise, if its numbers have been settled."""
    if not isinstance(decided.gain, float):
        return decided
    origin: Origin = "estimate" if decided.origins["gain"] == "estimate" else "default"
    return decided.settling(origin, noise_model="photon")


def shows_light(case: ImageCase) -> bool:
    """Tell whether anything that is known of the image says that its values are linear."""
    decided = case.decided
    if not decided.is_open("linear") or decided.likelihood:
        return decided.linear
    parts = any(part.decided.linear for part in part_cases(case))
    return levels.looks_linear(case) or has_photons(decided) or has_psf_of_points(case) or parts


@fills("linear")
def linear(case: ImageCase) -> Decisions:
    """Take the values as proportional to light, if they seem so and have no tone curve."""
    stated = case.observation.tone and case.observation.tone.curve
    light = shows_light(case) and tone.named(case.decided.tone_curve or "none").linear
    origin: Origin = "file" if stated and light == (stated == "linear") else "estimate"
    return case.decided.settling(origin, linear=light)
