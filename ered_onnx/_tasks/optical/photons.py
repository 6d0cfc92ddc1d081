"""Choosing photon noise for an image, and finding those of its numbers that were not given."""

import math

import numpy as np

from ered_onnx._measures.levels import bulk_extent
from ered_onnx._measures.noise_curve import NoiseCurve, estimate_noise_curve
from ered_onnx._notes import Note
from ered_onnx._physics.stabiliser import Anscombe, Rescaled
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.settings import PHOTON_NUMBERS
from ered_onnx._tasks.optical.levels import looks_linear, valid_patches
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.rules import fills
from ered_onnx.errors import InputError
from ered_onnx.likelihoods import PoissonGaussian

#: A variance in stored steps, below which too little noise is left to make rounding unbiased.
DITHERED = 9.0
_COARSE = Note(
    "dithered", "so few photons need dithering in whole numbers: floats would be smoother"
)
_HEADROOM = 1.25  # above the brightest of the observation, for what deconvolution adds to it
_GAINS = (1e-12, 1e6)  # as shares of white. Beyond them, counts of photons overflow


def _is_stated(decided: Decisions) -> bool:
    given = any(getattr(decided, name) is not None for name in PHOTON_NUMBERS)
    return given or decided.noise_model == "photon"


def is_noise_open(case: ImageCase) -> bool:
    """Tell whether nothing that the user or the file says rules photon noise out."""
    decided, image = case.decided, case.observation
    camera = image.tone and image.tone.camera and image.tone.curve != "linear"
    return (
        all(map(decided.is_open, ("noise", "likelihood")))
        and (decided.is_open("noise_model") or decided.noise_model == "spectrum")
        and decided.tone_curve in (None, "none")
        and (decided.is_open("linear") or decided.linear)
        and not (image.lossy or camera)
    )


def has_photons(decided: Decisions) -> bool:
    """Tell whether the image as a whole has noise that grows with its light."""
    return isinstance(decided.gain, float) and decided.gain > 0 and not is_in_parts(decided)


def is_in_parts(decided: Decisions) -> bool:
    """Tell whether the image's channels, or its mosaic's planes, are each restored on their own."""
    return decided.mosaic or decided.separate_channels


def _levels(decided: Decisions) -> tuple[float, float]:
    """Return black, and the span from there to white, in stored values."""
    assert decided.black is not None and decided.white is not None
    return decided.black, decided.white - decided.black


def _numbers(decided: Decisions, curve: NoiseCurve) -> dict[str, float]:
    """Return the gain, offset and read noise in stored values, from a curve of normalised ones.

    Only read noise² − gain · offset shows in an image, so an open offset is put where the variance
    would vanish, or at 0 if that is below it.
    """
    black, span = _levels(decided)
    gain, offset, read_noise = (getattr(decided, name) for name in PHOTON_NUMBERS)
    gain = curve.slope * span if gain is None else gain
    at_zero = curve.intercept * span**2 - gain * black
    if offset is None:
        vanishing = ((read_noise or 0) ** 2 - at_zero) / gain if gain else 0
        least = min(black + span * curve.darkest, 0) if read_noise is None else -math.inf
        offset = max(vanishing, least)
        read_noise = read_noise or (0.0 if gain and vanishing > least else read_noise)
    if read_noise is None:
        read_noise = math.sqrt(max(at_zero + gain * offset, 0))
    return {"gain": gain, "offset": offset, "read_noise": read_noise}


@fills(*PHOTON_NUMBERS)
def photon_noise(case: ImageCase) -> Decisions:
    """Estimate the numbers of photon noise, if that is stated or fits best."""
    decided, stated = case.decided, _is_stated(case.decided)
    without = decided.settling("default", **dict.fromkeys(PHOTON_NUMBERS))
    if is_in_parts(decided) or not (stated or is_noise_open(case)):
        return without
    _check_gain(decided)
    slope = decided.gain / _levels(decided)[1] if isinstance(decided.gain, float) else None
    curve = estimate_noise_curve(valid_patches(case), slope, looks_linear(case))
    if not stated and not (curve and curve.grows):
        return without
    if curve is None:
        raise InputError(
            f"{case.observation.name} is too small or too plain to measure its photon noise: "
            "give --gain, --offset and --read-noise"
        )
    numbers = _numbers(decided, curve)
    return decided.settling("estimate", **{name: float(f"{x:.6g}") for name, x in numbers.items()})


def _check_gain(decided: Decisions) -> None:
    gain, span = decided.gain, _levels(decided)[1]
    if isinstance(gain, float) and gain and not _GAINS[0] <= gain / span <= _GAINS[1]:
        raise InputError(
            f"--gain {gain:g} would make white {span / gain:.3g} photons: it is what one photon "
            "adds to a stored value, or 0 for white noise"
        )


@fills("photon_white")
def photon_white(case: ImageCase) -> Decisions | None:
    """Put the Anscombe transform's white a little above the bulk of the scene."""
    decided, white, notes = case.decided, 1.0, []
    if not has_photons(decided):
        return None
    _check_gain(decided)
    (black, span), patches = _levels(decided), valid_patches(case)
    noise, curve = photon_likelihood(decided), photon_model(decided)[1]
    if patches.size:
        high = bulk_extent(curve.encode(patches), curve.level).high
        white = max(float(curve.decode(np.array(_HEADROOM * high))), 1e-30)
    usual = noise.gain * (black + span * (patches.mean() if patches.size else 1) - noise.offset)
    if decided.full_scale > 1 and usual + noise.read_noise**2 < DITHERED:
        notes = [_COARSE]
    return decided.settling("estimate", *notes, photon_white=white)


def photon_likelihood(decided: Decisions) -> PoissonGaussian:
    """Return a record's photon noise, for stored values."""
    return PoissonGaussian(**{name: getattr(decided, name) for name in PHOTON_NUMBERS})


def photon_model(decided: Decisions) -> tuple[Rescaled, Anscombe]:
    """Return a record's photon noise on the solver's scale, and the transform that evens it."""
    noise, (black, span) = photon_likelihood(decided), _levels(decided)
    intercept = (noise.read_noise**2 + noise.gain * (black - noise.offset)) / span**2
    curve = Anscombe.of(noise.gain / span, intercept, decided.photon_white)
    return Rescaled(noise, black, span, curve.level**2), curve


def photon_level(decided: Decisions) -> float:
    """Return the noise's standard deviation after that transform, where white is 1."""
    if has_photons(decided):
        return photon_model(decided)[1].level
    assert isinstance(decided.read_noise, float)
    return decided.read_noise / _levels(decided)[1]
