"""The rules that every task ends with: its model, its transformation, its calls and precision."""

import math
from collections.abc import Callable
from typing import Any

from ered_onnx._engine.catalogue import FFDNET
from ered_onnx._notes import Note
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.settings import FIXED_TRANSFORMS
from ered_onnx._records.used import used_settings
from ered_onnx._records.values import flag
from ered_onnx._tasks import presets, task_of
from ered_onnx._tasks.methods import fitted_table
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.rules import Case, Rule, fills
from ered_onnx.errors import InputError

_NUMBERS = ("iterations", "step", "decay", "lambda_", "sigma", "final_lambda", "final_sigma")
_NO_STRENGTH = Note("no-strength", "the strength is 0, so nothing is restored")
_BEST_INT8_FROM, _BLIND_INT8_FROM = 15 / 255, 5 / 255


def prior_of(case: Case) -> Prior:
    """Return the denoiser as the case's record, so far, has it."""
    return task_of(case.decided).prior(case.denoiser, case.decided)


@fills("method", "seed", "strength", "precision")
def defaults(case: Case) -> Decisions:
    """Settle the plain options that the user has left out."""
    notes = [] if case.decided.strength else [_NO_STRENGTH]
    return case.decided.settling(
        "default", *notes, method="fast", seed=0, strength=1.0, precision="auto"
    )


@fills("declined")
def declined_at_no_strength(case: Case) -> Decisions:
    """Leave an image as it is only if the user asks for no change."""
    return case.decided.settling("default", declined=not case.decided.strength)


@fills("model")
def model(case: Case) -> Decisions:
    """Choose the shipped model for the task, the quality and the noise."""
    decided = case.decided
    usual = task_of(decided).model(decided) if decided.method == "fast" else ""
    return decided.settling("default", model=usual or FFDNET)


def transform(in_fast: Callable[[Decisions], str] = lambda decided: "flip") -> Rule:
    """Make the rule for the transformation. `in_fast` gives the task's own for the fast method."""

    def choose(case: Case) -> Decisions:
        decided = case.decided
        usual = in_fast(decided) if decided.method == "fast" else "flip"
        return decided.settling("default", transform=FIXED_TRANSFORMS.get(decided.method, usual))

    return Rule(("transform",), choose)


def calls(
    in_fast: Callable[[Any], dict[str, Any]],
    squared_norm: Callable[[Any], float | None] = lambda case: None,
) -> Rule:
    """Make the rule for the number of calls, and for the numbers of Algorithm 1.

    `in_fast` gives a case's entries for the fast method. `squared_norm` gives ‖A‖², for an operator
    that the record does not describe.
    """

    def choose(case: Case) -> Decisions:
        decided, gain = case.decided, squared_norm(case)
        # An operator that amplifies the image may amplify its noise too.
        for name, most in {"noise": 4 * math.sqrt(gain or 1), "sigma": 4, "final_sigma": 4}.items():
            if (getattr(case.asked, name) or 0) * decided.per_level > most:
                raise InputError(
                    f"{flag(name)} is on a scale where white is 255, and is far above it"
                )
        if decided.method == "fast":
            return decided.settling("default", **in_fast(case))
        filled = presets.with_numbers(used_settings(decided), 255 * decided.per_level, gain)
        numbers = {name: getattr(filled, name) for name in _NUMBERS}
        return decided.settling("default", **{k: x for k, x in numbers.items() if x is not None})

    return Rule((*_NUMBERS, "quality", "tolerance", "polished"), choose)


def fitted_calls(case: Case, usual: int | None = None) -> dict[str, Any]:
    """Return the quality, and the number of stages: `usual`, or that of the fitted schedule."""
    quality = case.decided.quality or "default"
    decided = case.decided.settling("default", quality=quality, iterations=usual)
    return {"quality": quality, "iterations": len(fitted_table(decided, prior_of(case)))}


def int8_from(case: Case) -> tuple[float | None, float | None]:
    """Return the σ from which noise hides int8's rounding, in the early calls and in the last."""
    decided, prior = case.decided, prior_of(case)
    if not prior.network or decided.precision == "full":
        return None, None
    early, draft, last = prior.network.int8_from
    if decided.quality == "draft":
        early = last = draft
    elif decided.quality == "best":
        early, last = max(early, _BEST_INT8_FROM), math.inf
    elif decided.psf_error and prior.guarded:  # which hides more
        early = min(early, _BLIND_INT8_FROM)
    return (early if early < math.inf else None), (last if last < math.inf else None)
