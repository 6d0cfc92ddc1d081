"""The rules for the stages of a deconvolution: each one's model, size and precision."""

import math
from dataclasses import replace
from typing import Any

from ered_onnx._engine.catalogue import FFDNET, LARGE_PHOTO_NET, PHOTO_NET
from ered_onnx._measures.softness import fine_detail
from ered_onnx._physics.blur.halving import can_halve
from ered_onnx._records.calls import Call
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.settings import Settings
from ered_onnx._tasks import method_rules
from ered_onnx._tasks.optical.levels import valid_patches
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.photons import is_in_parts
from ered_onnx._tasks.rules import fills, measurement
from ered_onnx.errors import InputError
from ered_onnx.transforms import named

#: Below this level PhotoNet loses 0.2 to 0.3 dB on FFDNet in a deblurring's last call.
WEAK_NOISE = 3
HALF_SIZE_STAGES = 2
#: Pixels of a result. A smaller one takes a second or two, and keeps one model at one size.
LARGE = 400_000

_HALF, _EARLY, _OWN = Call(PHOTO_NET, half_size=True), Call(PHOTO_NET), Call()
_COARSE = (_HALF,) * HALF_SIZE_STAGES
#: The calls that go from coarse to fine, the fewest first. Each is under the most fine detail at
#: which it loses nothing, as `scripts/training/fit_softness.py` finds it. `_OWN` is the run's model.
COARSE_TO_FINE = {
    "deblur": {-3.5: (*_COARSE, _OWN), 4.7: (*_COARSE, _EARLY, _OWN)},
    "sr": {-29.6: (*_COARSE, _OWN, _OWN)},
}
#: The calls of a deblurring at full size, by whether its PSF is estimated, and by whether it is
#: large and ends with FFDNet. Any other run makes the calls of its model's fitted schedule.
_AT_FULL_SIZE = {
    # With an inexact PSF a fourth call mostly gains under 0.05 dB, and 0.4 on text.
    (True, False): (_OWN, _OWN, _OWN),
    (True, True): (_EARLY, _EARLY, _OWN),
    (False, True): (_EARLY, _EARLY, _EARLY, _OWN),
}


def model(how: Settings | Decisions) -> str:
    """Return the shipped model of the last call, or "" for FFDNet."""
    if how.quality == "best":
        return LARGE_PHOTO_NET
    weak = how.task == "deblur" and how.noise is not None and how.noise < WEAK_NOISE
    return "" if weak and how.quality != "draft" else PHOTO_NET


def _is_usual(decided: Decisions) -> bool:
    """Tell whether the model and the number of calls are ours to choose, at the default quality."""
    chosen = any(decided.origins.get(name) == "user" for name in ("model", "iterations"))
    return decided.scheduled and decided.quality in (None, "default") and not chosen


def _is_large(case: ImageCase) -> bool:
    return math.prod(case.observation.shape[:2]) * (case.decided.scale or 1) ** 2 >= LARGE


def _can_be_coarse(decided: Decisions) -> bool:
    """Tell whether the schedule for half size was fitted to problems like this one."""
    plain = not (decided.linear or decided.likelihood or decided.gain or is_in_parts(decided))
    finite = bool(named(decided.transform).elements)
    posed = decided.boundary == "open" and can_halve(decided.scale or 1)
    return _is_usual(decided) and plain and finite and posed


@fills()
def check_coarse_to_fine(case: ImageCase) -> None:
    """Refuse stages at half size, where they are asked for and there is no schedule for them."""
    if case.decided.coarse_to_fine and not _can_be_coarse(case.decided):
        raise InputError(
            "--coarse-to-fine needs the default model, quality and calls, open borders, an even "
            "--scale, and an image that is not linear data"
        )


@measurement
def _coarse_recipe(case: ImageCase) -> tuple[Call, ...] | None:
    """Return the fewest calls from coarse to fine that suit the image's detail, if any do."""
    decided = case.decided
    noise = (decided.noise or 0) * decided.per_level
    assert decided.psf
    detail = fine_detail(valid_patches(case), decided.psf.grey, decided.scale or 1, noise)
    return next((x for most, x in COARSE_TO_FINE[decided.task].items() if detail < most), None)


@fills("coarse_to_fine")
def coarse_to_fine(case: ImageCase) -> Decisions:
    """Run the early stages at half size, if the image is large and has little fine detail."""
    decided = case.decided
    if decided.declined or not (_can_be_coarse(decided) and _is_large(case)):
        return decided.settling("default", coarse_to_fine=False)
    return decided.settling("estimate", coarse_to_fine=_coarse_recipe(case) is not None)


def _recipe(case: ImageCase) -> tuple[Call, ...] | None:
    """Look up the calls for a case, or return None if its model's schedule is to give them."""
    decided = case.decided
    if decided.coarse_to_fine:
        return _coarse_recipe(case) or [*COARSE_TO_FINE[decided.task].values()][-1]
    free = decided.quality in (None, "default") and decided.origins.get("iterations") != "user"
    blind = bool(free and decided.psf_error and method_rules.prior_of(case).guarded)
    large = _is_usual(decided) and _is_large(case) and decided.model == FFDNET
    return _AT_FULL_SIZE.get((blind, large))


def count_of_calls(case: ImageCase) -> dict[str, Any]:
    """Return the quality and the number of calls of the fast method."""
    recipe = _recipe(case)
    return method_rules.fitted_calls(case, len(recipe) if recipe else None)


@fills("stages")
def stages(case: ImageCase) -> Decisions | None:
    """Name each stage's model and size, and the σ from which noise hides int8's rounding in it."""
    decided, calls = case.decided, []
    if not decided.scheduled:
        return None
    recipe = _recipe(case) or (_OWN,) * (decided.iterations or 0)
    for number, call in enumerate(recipe, 1):
        early, last = method_rules.int8_from(case, call.model)
        # What the last call rounds, no later step can repair.
        least = last if number == len(recipe) else early
        calls.append(replace(call, model=call.model or decided.model, int8_from=least))
    return decided.settling("default", stages=tuple(calls))


@fills()
def check_stages(case: ImageCase) -> None:
    """Refuse stages from a report that was edited until they no longer suit its other entries."""
    decided = case.decided
    usual = COARSE_TO_FINE[decided.task].values() if decided.coarse_to_fine else ()
    sizes = [[call.half_size for call in calls] for calls in usual] or [
        [False] * len(decided.stages)
    ]
    fits = [call.half_size for call in decided.stages] in sizes
    if decided.scheduled and not (fits and len(decided.stages) == decided.iterations):
        raise InputError("the report's stages do not suit its iterations: remove them from it")


RULES = (
    method_rules.model,
    method_rules.transform(),
    coarse_to_fine,
    check_coarse_to_fine,
    method_rules.calls(count_of_calls),
    stages,
    check_stages,
)
