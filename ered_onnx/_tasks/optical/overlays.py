"""The rule for bars, frames and captions, which were drawn on an image after it was blurred."""

from ered_onnx._measures.overlays import Box, find_overlays, is_unblurred
from ered_onnx._notes import Note
from ered_onnx._records.decisions import Decisions
from ered_onnx._tasks.optical.levels import appearance, screened
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.parts import part_cases
from ered_onnx._tasks.rules import fills, measurement

_BARS = Note(
    "bars", "the image has plain bars or a frame, which take no part and are kept as they are"
)
_CAPTIONS = Note(
    "captions", "the image has sharp lettering, which takes no part and is kept as it is"
)


@measurement
def likely_overlays(case: ImageCase) -> tuple[tuple[Box, ...], tuple[Box, ...]]:
    """Find the image's bars, and what may be captions, unless none are to be looked for."""
    decided = case.decided
    if not (decided.boundary != "periodic" if decided.is_open("overlays") else decided.overlays):
        return (), ()
    return find_overlays(appearance(case).image, case.observation.lossy)


@fills("overlays", "overlay_boxes")
def overlays(case: ImageCase) -> Decisions:
    """Set aside bars, and captions that the PSF cannot have blurred, in any of the channels."""
    decided, (bars, likely) = case.decided, likely_overlays(case)
    assert decided.psf
    captions = [box for box in likely if is_unblurred(screened(case), box, decided.psf.grey)]
    others = (box for part in part_cases(case) for box in part.decided.overlay_boxes)
    boxes = tuple(dict.fromkeys((*bars, *captions, *others)))
    notes = [_BARS] * bool(bars) + [_CAPTIONS] * bool(captions)
    return decided.settling("estimate", *notes, overlays=bool(boxes), overlay_boxes=boxes)
