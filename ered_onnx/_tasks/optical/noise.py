"""The rules for an image's hot pixels, for the kind and level of its noise, and for linearity."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ered_onnx._measures.noise import compression_noise
from ered_onnx._measures.noise_level import NoiseReading
from ered_onnx._measures.noise_spectrum import is_flat
from ered_onnx._measures.sample import draw_sample, without_holes
from ered_onnx._notes import Note
from ered_onnx._physics import tone
from ered_onnx._physics.checked import check_likelihood
from ered_onnx._physics.spectrum import SIDE, NoiseSpectrum
from ered_onnx._physics.whitening import CameraNoise
from ered_onnx._records.decisions import Decisions, Origin
from ered_onnx._records.observation import Observation
from ered_onnx._tasks.likelihood import own_likelihood
from ered_onnx._tasks.method_rules import prior_of
from ered_onnx._tasks.optical import correlated, levels
from ered_onnx._tasks.optical.artefacts import with_stripes
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.parts import part_cases
from ered_onnx._tasks.optical.photons import has_photons, is_in_parts, photon_level, photon_model
from ered_onnx._tasks.optical.points import has_psf_of_points
from ered_onnx._tasks.rules import Rule, fills, measurement
from ered_onnx._types import Array

_FAINTEST_DEFECT = 0.06  # as a share of white
_CLEAR_ERROR = 1.2  # times the level of photon noise, above which the excess is the PSF's error
# Noise is told from the scene in blocks of this side, and fewer pixels than this show too few.
_LEAST_SIDE, _FEWEST_PIXELS = 8, 24 * 24
# Behind a blur, a spectrum counts if its level is this many times the error of the PSF and of any
# compression, which is taken as white noise of at least this level.
_CLEARLY_MORE, _LEAST_ERROR = 4.0, 1.0
_PLAIN = {"camera_noise": None, "noise_spectrum": None}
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
    #: In units of the level, if the noise has one that is not flat.
    spectrum: NoiseSpectrum | None = None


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
    decided = case.decided
    # Outliers are for a likelihood of the user's to judge, and the teeth of a comb are no defects.
    off = decided.likelihood or decided.interlaced
    usual = "off" if off else "fill" if decided.impulses else "keep"
    decided = decided.settling("default", hot_pixels=usual)
    if decided.hot_pixels == "off":
        return decided.settling("default", defect_test=None)
    least = levels.SHARP_DETAIL
    if decided.psf:
        # Through a blur, no point of the scene can stand out by more than the kernel's peak.
        peak = (decided.scale or 1) ** 2 * float(decided.psf.kernel.max())
        least = min(_FAINTEST_DEFECT + peak, least)
    return decided.settling("estimate", defect_test=levels.defect_test(case, least))


@dataclass(frozen=True)
class _Mended:
    """An observation that is read without its impulses and stripes."""

    image: Observation

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape

    def __getitem__(self, window: tuple[slice, slice], /) -> Array:
        return self.image.mended_window(*window)


@measurement
def _image(case: ImageCase) -> Observation:
    """Return the image as its solver will read it, with any stripes measured."""
    return with_stripes(case.observation.read_as(case.decided), case.decided)


@measurement
def _holed_patches(case: ImageCase) -> Array:
    """Return the image's patches as its solver will see them, with NaN at what is left out."""
    image = _image(case)
    if image.overlays or image.stripes or image.impulses or image.interlaced:
        return draw_sample(_Mended(image), to_edges=True).patches
    return image.screened(levels.appearance(case).sample)[0]


@measurement
def _patches(case: ImageCase) -> Array:
    """Return those patches without their holes, and without what is far too bright."""
    return levels.less_glare(case, without_holes(_holed_patches(case)))


def _wide_patches(case: ImageCase) -> Array:
    """Return the same, unless those are so small or so few that the holed ones show more."""
    patches, holed = _patches(case), _holed_patches(case)
    return patches if min(patches.shape[1:3]) > SIDE and len(patches) > 0.8 * len(holed) else holed


def _evened(case: ImageCase, values: Array) -> Array:
    """Apply the transform after which any photon noise has one level."""
    return photon_model(case.decided)[1].encode(values) if has_photons(case.decided) else values


def _with_spectrum(case: ImageCase, usual: Noise) -> Noise:
    """Put noise with a spectrum in the place of the `usual` kind, where that is stated or found."""
    decided = case.decided
    # In a grey image that is not compressed, all that a camera's model adds is its curve.
    photograph = usual.of_camera and (_patches(case).ndim == 4 or case.observation.lossy)
    camera = usual.camera if photograph or (usual.camera and usual.camera.follows_tone) else None
    stated = bool(decided.noise_region) or decided.noise_model == "spectrum"
    if decided.noise_region:
        area = _evened(case, correlated.region_of(case, _image(case)))
        spectrum = correlated.measured(area, case.observation.name)
    elif found := correlated.estimated(case, _evened(case, _wide_patches(case)), camera):
        spectrum = found
    else:
        return usual
    least = 0.0
    if decided.psf:  # which is never exact
        error = math.hypot(decided.psf_error, compression_of(case), _LEAST_ERROR)
        if not stated and (photograph or 255 * spectrum.level < _CLEARLY_MORE * error):
            return usual
        # Behind a tone curve or a bound, the data step knows only the level.
        spectrum, least = spectrum.plus_white(error / 255), usual.level
    flat = decided.noise_region and is_flat(spectrum, math.prod(decided.noise_region[2:]))
    if flat or (not decided.psf and prior_of(case).blind):  # which cannot be run in stages
        return Noise(255 * spectrum.deviation)
    level, notes = max(255 * spectrum.level, least), (correlated.FOUND,) * (not stated)
    return Noise(level, notes, spectrum=spectrum.scaled(255 / level))


def _may_have_spectrum(decided: Decisions) -> bool:
    """Tell whether a spectrum is asked for, or nothing that is settled rules one out."""
    if not decided.is_open("noise_spectrum"):
        return False
    if decided.noise_region or decided.noise_model == "spectrum":
        return True
    stated = "user" in (decided.origins.get("gain"), decided.origins.get("noise_model"))
    return decided.is_open("noise") and not (stated or decided.declined)


def _with_photon_level(case: ImageCase, measure: Measure | None) -> Decisions:
    """Settle the level of noise whose gain is known, and its spectrum if it has one.

    A task's `measure` raises the level where the PSF misfits.
    """
    decided, unit = _with_model(case.decided), 255 * case.decided.per_level
    found = usual = Noise(255 * photon_level(decided))
    if measure and has_photons(decided) and decided.origins["gain"] == "estimate":
        misfit = measure(case, _evened(case, _patches(case)))
        if misfit.level > _CLEAR_ERROR * usual.level and decided.is_open("noise"):
            found = misfit
    if _may_have_spectrum(case.decided):
        found = _with_spectrum(case, found)
        decided = decided.settling("estimate", noise_spectrum=found.spectrum)
    if found is not usual:
        decided = decided.settling("estimate", *found.notes, noise=found.level / unit)
    return decided.settling("default", noise=photon_level(decided) / decided.per_level, **_PLAIN)


def noise(measure: Measure, with_psf_error: bool = False) -> Rule:
    """Make the rule for the noise's kind and level, from a task's way to measure white noise.

    `with_psf_error` has that measure raise the level of photon noise too, where the PSF misfits.
    """

    def choose(case: ImageCase) -> Decisions:
        decided = case.decided
        if parts := part_cases(case):
            # The whole has a level too, by which the model is chosen.
            level = max(part.decided.noise or 0 for part in parts)
            return decided.settling("default", noise=level, noise_model="photon", **_PLAIN)
        decided = _with_model(decided)
        if decided.likelihood:
            if (sample := levels.appearance(case).sample).size:
                check_likelihood(decided.likelihood, sample * decided.full_scale)
            level = own_likelihood(decided).level / decided.per_level
            return decided.settling("default", noise=level, **_PLAIN)
        if isinstance(decided.gain, float) and not is_in_parts(decided):
            return _with_photon_level(case, measure if with_psf_error else None)
        if not decided.is_open("noise") and decided.noise_model not in ("camera", "spectrum"):
            return decided.settling("default", noise_model="white", **_PLAIN)
        found = measure(case, _patches(case))
        found = _with_spectrum(case, found) if _may_have_spectrum(decided) else found
        if is_too_thin(case) or math.prod(case.observation.shape[:2]) < _FEWEST_PIXELS:
            found = replace(found, notes=(*found.notes, TOO_SMALL))
        return decided.settling(
            "estimate",
            *found.notes,
            noise=round(found.level, 2) / (255 * decided.per_level),
            noise_model="spectrum" if found.spectrum else "camera" if found.of_camera else "white",
            camera_noise=found.camera,
            noise_spectrum=found.spectrum,
        )

    return Rule(("noise", "noise_model", *_PLAIN), choose)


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
