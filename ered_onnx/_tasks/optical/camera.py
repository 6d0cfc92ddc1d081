"""The rules for what a camera does after the blur: its tone curve, its lamps and its highlights."""

import math
from collections.abc import Callable

import numpy as np

from ered_onnx._physics import tone
from ered_onnx._records.decisions import Decisions
from ered_onnx._tasks.optical.noise import shows_light
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.photons import has_photons
from ered_onnx._tasks.rules import Rule, fills

# The log odds that a curve needs. An unknown blur is most likely a camera's, and a file that names
# its camera has a curve unless it was blurred afterwards.
_CONVINCING, _FOR_BLIND, _FOR_CAMERA = 0.5, -1.0, -3.0
_MOST_NOISE = 20 / 255  # beyond it, the odds were not fitted
_LARGEST_GAMMA = 4.0
_INEXACT = 2.0  # the error of an estimated PSF, in levels, from which highlights are guarded

#: Gives the log odds of a tone curve that came with the estimate of a case's PSF, if any did.
BlindOdds = Callable[[ImageCase], float | None]


def ceiling_of(decided: Decisions) -> float:
    """Return the value from which samples are clipped, where white is 1."""
    return math.inf if decided.ceiling is None else decided.ceiling


def _deblurs_by_schedule(decided: Decisions) -> bool:
    return decided.scheduled and (decided.scale or 1) == 1


def tone_curve(blind_odds: BlindOdds = lambda case: None) -> Rule:
    """Make the rule for the curve. A file's pages share that of the first with a blur to undo."""

    def choose(case: ImageCase) -> Decisions:
        decided = case.decided
        automatic = case.asked.tone_curve == "auto" or _deblurs_by_schedule(decided)
        if not automatic or decided.likelihood or has_photons(decided):
            return decided.settling("default", tone_curve="none")
        first = next((page for page in case.earlier if page.psf and page.psf.blurs), None)
        own = first is None or not decided.is_open("linear")
        curve = _chosen(case, blind_odds(case)) if own or not first else first.tone_curve
        return decided.settling("estimate", tone_curve=curve)

    return Rule(("tone_curve",), choose)


def _chosen(case: ImageCase, blind_odds: float | None) -> str | float:
    """Return "none", or the curve that the file states or sRGB if the image is better with it."""
    decided, stated = case.decided, case.observation.tone
    assert decided.psf
    if not decided.psf.blurs and (decided.scale or 1) == 1:
        return "none"
    # No camera's image wraps around, or has its black anywhere but at zero.
    offset = decided.black and not (stated and stated.curve)
    if decided.boundary == "periodic" or offset or shows_light(case):
        return "none"
    gamma = round(stated.gamma, 2) if stated and stated.gamma else None
    if gamma and gamma < 1.1:
        return "none"
    needed = _CONVINCING if blind_odds is None else _FOR_BLIND
    needed = _FOR_CAMERA if stated and stated.camera else needed
    if (_given_odds(case) if blind_odds is None else blind_odds) <= needed:
        return "none"
    return min(gamma, _LARGEST_GAMMA) if gamma else "srgb"


def _given_odds(case: ImageCase) -> float:
    """Return the log odds of a curve behind a known PSF, or 0 where the image cannot tell."""
    decided = case.decided
    assert decided.psf
    if (decided.scale or 1) > 1 or (decided.noise or 0) * decided.per_level > _MOST_NOISE:
        return 0.0
    from ered_onnx._psf.curve_judge import given_odds

    image, kernel = case.observation.read_as(decided), np.asarray(decided.psf.grey, np.float32)
    return given_odds(image, ceiling_of(decided), kernel)


@fills("lamps", "inexact")
def highlights(case: ImageCase) -> Decisions:
    """Look for lamps where the fast method deblurs, and guard highlights in a real photograph."""
    decided, stated = case.decided, case.observation.tone
    curved = not tone.named(decided.tone_curve or "none").linear
    inexact = curved and (decided.psf_error > _INEXACT or bool(stated and stated.camera))
    lamps = _deblurs_by_schedule(decided) and not decided.linear and not decided.likelihood
    return decided.settling("default", lamps=lamps, inexact=inexact)
