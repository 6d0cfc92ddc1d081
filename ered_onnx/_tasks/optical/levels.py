"""The rules for how an image's stored values are read: nodata, black, white and clipping."""

from dataclasses import dataclass, replace

import numpy as np

from ered_onnx._measures import levels
from ered_onnx._measures.defects import DefectTest, rough_noise
from ered_onnx._measures.noise_level import NoiseReading
from ered_onnx._measures.sample import varies, without_glare, without_holes
from ered_onnx._notes import Note
from ered_onnx._physics.camera.exposure import BEYOND_WHITE, LOSSY_SLACK, SLACK
from ered_onnx._physics.psf import ColourPsf
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.rules import fills, measurement
from ered_onnx._types import Array
from ered_onnx.errors import InputError

LARGEST = 1e15  # beyond it, squares overflow single precision
#: In a sharp image, a glint or a dot may differ from its surroundings by this share of white.
SHARP_DETAIL = 0.4
FAR_ABOVE = 2.5  # times white, which neither noise nor ringing takes a photograph to
_SOME = 96  # patches
_AGREED = 1.4  # the factor within which a given noise level is the measured one


@dataclass(frozen=True)
class Appearance:
    """What an image's sample shows, once its black is 0 and its white 1."""

    #: Reads the values so, with no test for defects and no overlays.
    image: Observation
    #: N×h×w[×3] on the scale of the observation's values, with holes.
    sample: Array
    noise: float
    #: The highest value.
    peak: float
    #: Whether it is a flat sky with a few bright points.
    sparse: bool


@measurement
def appearance(case: ImageCase) -> Appearance:
    """Measure an image whose levels have been decided."""
    image = case.observation.read_as(case.decided.only(("nodata", "black", "white", "grey")))
    sample = case.survey.sample
    patches = sample.patches[varies(sample.patches)] if image.marker is not None else sample.patches
    peak = (sample.highest - image.black) / (image.white - image.black)
    noise = rough_noise(image.screened(patches[:16])[0])
    sparse = levels.is_sparse(image.normalised(patches[:32]), noise, peak)
    return Appearance(image, patches, noise, peak, sparse)


def looks_linear(case: ImageCase) -> bool:
    """Tell whether the user, the file or the range of the values says that they are linear."""
    decided, seen, tone = case.decided, appearance(case), case.observation.tone
    if not decided.is_open("linear"):
        return decided.linear
    if tone and tone.curve:
        return tone.curve == "linear"
    # No photograph has its black anywhere but at zero, or values far above its white.
    offset = decided.black != 0 and None in (case.asked.black, case.asked.white)
    counts = decided.full_scale == 1 and 4 < (decided.white or 0) != 255
    # Lights that fill the type's range may as well be a photograph's lamps.
    starry = seen.sparse and case.survey.sample.highest != 1
    return offset or counts or seen.peak > FAR_ABOVE or starry


def defect_test(case: ImageCase, least: float = SHARP_DETAIL) -> DefectTest | None:
    """Return the test for pixels that stand out by `least` of white, and by more than the noise."""
    decided = case.decided
    off = decided.origins.get("hot_pixels") == "user" and decided.hot_pixels == "off"
    if off or decided.impulses:  # whose filling takes in any defects
        return None
    assert decided.white is not None and decided.black is not None
    gain = decided.gain / (decided.white - decided.black) if isinstance(decided.gain, float) else 0
    return DefectTest(least, appearance(case).noise, gain)


def screened(case: ImageCase) -> Observation:
    """Return the image as estimates see it before the blur is known: less its clearest defects."""
    return replace(appearance(case).image, defect_test=defect_test(case))


@measurement
def valid_patches(case: ImageCase) -> Array:
    """Return N×h×w[×3] patches of valid pixels, with black at 0 and white at 1."""
    patches = without_holes(screened(case).screened(appearance(case).sample)[0])
    image = case.observation.read_as(case.decided)
    if len(patches) and (image.impulses or image.interlaced):
        return np.array([image.mended(patch) for patch in patches])
    return patches


@measurement
def unscreened_patches(case: ImageCase) -> Array:
    """Return some such patches with their defects, impulses and combs still in them."""
    seen = appearance(case)
    return without_holes(seen.image.screened(seen.sample[:_SOME])[0])


def less_glare(case: ImageCase, patches: Array) -> Array:
    """Return the parts of the patches that hold nothing far above the image's white."""
    glaring = appearance(case).peak > FAR_ABOVE and len(patches)
    return without_glare(patches, FAR_ABOVE) if glaring else patches


@fills("full_scale", "grey")
def stored_form(case: ImageCase) -> Decisions:
    """Note the range of the file's type, and whether three channels hold one grey image."""
    # A colour PSF tints a grey image.
    grey = case.survey.sample.grey and not isinstance(case.decided.psf, ColourPsf)
    return case.decided.settling("file", full_scale=float(case.observation.full_scale), grey=grey)


@fills("nodata")
def nodata(case: ImageCase) -> Decisions:
    """Take a value for a mark of nodata if it is far from all others, or ends at a clean edge."""
    marker, scale = case.survey.marker, case.observation.full_scale
    if marker is None:
        return case.decided.settling("estimate", nodata="none")
    value = marker if scale == 1 else float(round(marker * scale))
    text = f"taking {value:.9g} as nodata: it stands apart from the scene (--nodata changes it)"
    return case.decided.settling("estimate", Note("nodata-marker", text), nodata=value)


@fills()
def check_levels(case: ImageCase) -> None:
    """Refuse values that cannot be an image's, or that lie far outside the levels given."""
    extent, black, white, name = (
        case.whole,
        case.asked.black,
        case.asked.white,
        case.observation.name,
    )
    if (peak := max(-extent.low, extent.high)) > LARGEST:
        raise InputError(f"{name} holds {peak:.3g}, and an image's white is about 1")
    if white is None and black is not None and extent.high < black:
        raise InputError(f"{name} holds only values below --black {black:g}")
    if white is None:
        return
    low = min(extent.low, 0) if black is None else black
    if extent.high - low > 1000 * (white - low) or white <= low:
        raise InputError(f"{name} holds values far above --white {white:g}")
    if white - extent.low > 1000 * (white - low):
        raise InputError(f"{name} holds values far below --black {low:g}")
    if white - low > 1e9 * max(peak, case.observation.full_scale / 255):
        raise InputError(f"--white {white:g} is far above all of {name}, which reaches {peak:.3g}")


@fills("black", "white")
def black_and_white(case: ImageCase) -> Decisions:
    """Take the levels of the file's type, unless the values do not fit those."""
    return with_levels(case.decided, case.extent, case.observation.full_scale)


def with_levels(decided: Decisions, extent: levels.Extent, full_scale: float) -> Decisions:
    """Settle the black and white of values with this extent, and say which were inferred."""
    black, white = levels.infer_levels(extent, full_scale, decided.black, decided.white)
    found, usual = {"black": float(black), "white": float(white)}, {"black": 0, "white": full_scale}
    inferred = {k: x for k, x in found.items() if x != usual[k] and decided.is_open(k)}
    if inferred:
        # On a large offset, six digits would not tell black from white.
        digits = max(6, 4 + len(f"{abs(black) / (white - black):.0f}"))
        taken = " and ".join(f"{value:.{digits}g} as {name}" for name, value in inferred.items())
        flags = " and ".join(f"--{name}" for name in inferred)
        text = f"taking {taken} ({flags} change{' them' if len(inferred) > 1 else 's it'})"
        decided = decided.settling("estimate", Note("levels", text), **inferred)
    return decided.settling("file", **found)


@fills("noise_range")
def noise_range(case: ImageCase) -> Decisions:
    """Have a noise level of 255 span black to white, or 0 to a white that is given alone."""
    decided, asked = case.decided, case.asked
    assert decided.black is not None and decided.white is not None
    span = decided.white - decided.black
    span = asked.white if asked.black is None and asked.white and asked.white > 0 else span
    notes = []
    if asked.noise and "estimate" in (decided.origins["black"], decided.origins["white"]):
        span = span if asked.white else _wider_range(case, asked.noise, span)
        text = f"--noise {asked.noise:g} is a standard deviation of {asked.noise * span / 255:.4g}"
        notes = [Note("noise-units", f"{text} in stored values, since 255 stands for {span:g}")]
    return decided.settling("default", *notes, noise_range=span)


def _wider_range(case: ImageCase, level: float, span: float) -> float:
    """Return the range of the type or of a convention, if on that scale and not on the scene's
    `span` a given level is the very noise that the image shows. Otherwise return the span.

    Programs have stated the true noise of 12 bits in 16 on the scale of all 16.
    """
    image = case.observation
    usual = levels.usual_white(case.whole.high, image.full_scale)
    wider = [x for x in (usual, image.full_scale) if x > span and case.whole.within(0, 2 * x)]
    if not wider:
        return span
    shown = NoiseReading.of(valid_patches(case), None, image.lossy).white * span
    agreeing = (x for x in (span, *wider) if shown / _AGREED < level * x < shown * _AGREED)
    return float(next(agreeing, span))


@fills("clipping", "ceiling")
def clipping(case: ImageCase) -> Decisions:
    """Take values at white for clipped ones, unless the image goes beyond its white."""
    decided = case.decided.settling("estimate", clipping=not appearance(case).peak > BEYOND_WHITE)
    ceiling = 1 - (LOSSY_SLACK if case.observation.lossy else SLACK)
    return decided.settling("default", ceiling=ceiling if decided.clipping else None)


READING = (stored_form, nodata, check_levels, black_and_white, noise_range)
