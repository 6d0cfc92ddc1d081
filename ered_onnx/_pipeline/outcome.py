"""What a run tells of itself once its tiles are done: its notes, and its outcome."""

import math

from ered_onnx._notes import Note
from ered_onnx._records.plan import Plan
from ered_onnx._records.totals import Totals

# A denoising has left the noise where it was if it changed the image by less than this share of
# what the calm parts vary by. `scripts/benchmarks/decisions.py` shows both sides of the line.
LEAST_REMOVED = 0.35


def removed_share(plan: Plan, totals: Totals) -> float | None:
    """Return a denoising's change at full strength, over the variation of the calm parts."""
    if not plan.grain or totals.squared_change.value is None or plan.decided.declined:
        return None
    return math.sqrt(totals.squared_change.value) / min(plan.decided.strength, 1) / plan.grain


def notes_of(plan: Plan, totals: Totals) -> tuple[Note, ...]:
    """Return the notes on the decisions, on the files, and on what the tiles have shown."""
    notes = [*plan.decided.notes, *plan.notes]
    if count := totals.defects:
        some = f"{count} isolated hot or dead pixel{'s are' if count > 1 else ' is'}"
        fate = "filled in" if plan.decided.hot_pixels == "fill" else "kept unchanged"
        notes.append(Note("hot-pixels", f"{some} left out of the restoration, and {fate}"))
    share = removed_share(plan, totals)
    if plan.grain and share is not None and share < LEAST_REMOVED:
        level = plan.grain / plan.decided.per_level
        text = (
            f"the result is close to the input, whose calmest parts vary by {level:.2g} levels: "
            "if that is noise and not texture, give it as --noise, or show it with --noise-region"
        )
        notes.append(Note("noise-left", text, doubt=True))
    return tuple(notes)


def outcome_of(plan: Plan, notes: tuple[Note, ...]) -> str:
    """Return "unchanged", "doubtful" or "restored"."""
    if plan.decided.declined:
        return "unchanged"
    return "doubtful" if any(note.doubt for note in notes) else "restored"
