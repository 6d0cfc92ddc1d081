"""The rules for what is mended before a solver sees an image: impulses, stripes and interlacing."""

from dataclasses import replace

from ered_onnx._measures.impulses import find_impulses
from ered_onnx._measures.interlacing import is_interlaced
from ered_onnx._measures.stripes import measure_stripes, striped_along
from ered_onnx._notes import Note
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._tasks.optical import levels
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.parts import part_of
from ered_onnx._tasks.optical.photons import is_in_parts
from ered_onnx._tasks.rules import fills

_ONE_FIELD = Note(
    "interlaced",
    "the frame is interlaced, so what moved is taken from its even rows alone "
    "(--no-interlaced keeps both fields)",
)


@fills("impulses")
def impulses(case: ImageCase) -> Decisions:
    """Have bad pixels filled in where they are too many to be a sensor's defects."""
    decided = case.decided
    allowed = decided.is_open("hot_pixels") or decided.hot_pixels == "fill"
    if decided.likelihood or decided.exact_values or decided.interlaced or not allowed:
        return decided.settling("default", impulses=None)
    if (found := find_impulses(levels.unscreened_patches(case))) is None:
        return decided.settling("estimate", impulses=None)
    share = found.share + sum(each for _, each in found.fixed)
    text = f"about {100 * share:.2g}% of the samples are impulses, and are filled in"
    note = Note("impulses", f"{text} (--hot-pixels keep leaves them)")
    return decided.settling("estimate", note, impulses=found)


@fills("stripes")
def stripes(case: ImageCase) -> Decisions:
    """Look for offsets of whole rows or columns, unless the user has said what the noise is."""
    decided, asked = case.decided, case.asked
    stated = asked.noise is not None or asked.likelihood or asked.noise_model == "white"
    if stated or decided.declined or is_in_parts(decided):
        return decided.settling("default", stripes="none")
    found = striped_along(levels.appearance(case).image)
    lines = "rows and columns" if found == "both" else found
    text = f"stripes along the {lines} are removed (--stripes none keeps them)"
    return decided.settling("estimate", *[Note("stripes", text)] * (found != "none"), stripes=found)


@fills("interlaced")
def interlaced(case: ImageCase) -> Decisions:
    """Recognise a frame of two fields by the combs on what moved between them."""
    if case.decided.exact_values or case.asked.kernel is not None:
        return case.decided.settling("default", interlaced=False)
    found = is_interlaced(levels.unscreened_patches(case))
    return case.decided.settling("estimate", *[_ONE_FIELD] * found, interlaced=found)


def with_stripes(image: Observation, decided: Decisions) -> Observation:
    """Measure the stripes that an image's record speaks of, so that they can be taken out."""
    if decided.stripes == "none" or decided.declined:
        return image
    return replace(
        image, stripes=measure_stripes(replace(image, defect_test=None), decided.stripes)
    )


def with_own_stripes(plan: Plan, page: Observation) -> Plan:
    """Give a plan the stripes of its own page, since those of a stack's planes differ."""
    if plan.parts:
        parts = (with_own_stripes(x, part_of(page, number)) for number, x in enumerate(plan.parts))
        return replace(plan, parts=tuple(parts))
    found = with_stripes(page.read_as(plan.decided), plan.decided).stripes
    return replace(plan, observation=replace(plan.observation, stripes=found))
