"""Cutting an image into overlapping windows, of which only the cores are kept."""

import math
from itertools import pairwise

import numpy as np

from ered_onnx._engine.contract import ModelInfo
from ered_onnx._records.plan import Plan
from ered_onnx._records.tile import Span
from ered_onnx._tasks.task import Task
from ered_onnx._types import Array, Windowed

TILE = 1216
# Two tiles of an optical image are solved at once, so they are smaller, unless the image has so
# few pixels that it can be taken whole.
_OPTICAL_TILE, _WHOLE = 800, 1_600_000
# Deblurring's data step needs many arrays, so its tiles are smaller still, if their overlap allows.
_DEBLURRING_TILE, _NARROW = 640, 80
_BAND = 40_000_000  # values in a row of tiles; a very wide image gets flatter tiles
_NEAR = 48  # pixels. A network's receptive field is weak beyond this radius, and counts a third


def overlap(plan: Plan, task: Task, info: ModelInfo) -> int:
    """The context, in observed pixels, that a core needs on each side."""
    radius = info.receptive_field // 2
    radius = min(radius, _NEAR) + max(radius - _NEAR, 0) // 3
    return math.ceil(task.context(plan, radius) / plan.observation.grid.scale)


def spans(
    length: int, side: int, margin: int, multiple: int, wrap: bool, balanced: bool = True
) -> list[Span]:
    """Cut an axis into cores of about `side`, each in a window with `margin` around it.

    Windows start a `multiple` of pixels from the axis's start and stop one from its end. So a
    network's downsampling meets a tile as it would the whole image, flipped or not. If `balanced`,
    the cores at the ends are longer by the margin that their windows lack.
    """
    count = max(math.ceil((length - 2 * margin) / side), 1)
    extra = margin // multiple * multiple if balanced and not wrap and count > 1 else 0
    step = math.ceil((length - 2 * extra) / count / multiple) * multiple
    result = []
    for start, stop in pairwise([0, *range(extra + step, length - extra, step), length]):
        first = (start - margin) // multiple * multiple
        last = length - (length - stop - margin) // multiple * multiple
        window = range(first, last) if wrap else range(max(first, 0), min(last, length))
        result.append(Span(window, range(start, stop)))
    return result


def _equalised(found: list[Span]) -> list[Span]:
    """The same cores, in windows that all have the length of the longest."""
    longest, end = max(len(span.window) for span in found), found[-1].window.stop
    starts = (min(span.window.start, end - longest) for span in found)
    return [Span(range(at, at + longest), x.core) for at, x in zip(starts, found, strict=True)]


def layout(plan: Plan, task: Task, info: ModelInfo, on_gpu: bool = False) -> list[list[Span]]:
    """The spans of the tiles down the image, and across it.

    All windows have one shape, because cuDNN plans each convolution anew when its shape changes.
    A series keeps equal cores, which its unfinished jobs have stored, so there one shape costs
    more context, and only a GPU gets it.
    """
    decided, shape, scale = plan.decided, plan.observation.shape, plan.observation.grid.scale
    if not task.pictorial:
        return [[Span(range(side), range(side))] for side in shape[:2]]
    usual = plan.tile_side or TILE
    if not task.radar and math.prod(shape[:2]) * scale**2 > _WHOLE:
        deblurring = decided.psf is not None and scale == 1
        narrow = deblurring and overlap(plan, task, info) <= _NARROW
        usual = _DEBLURRING_TILE if narrow else _OPTICAL_TILE
    side = max((decided.tile or usual) // scale, 1)
    row = math.prod(plan.observation.result_shape[1:]) * scale
    rows = side if plan.tile_side else _BAND // row
    fits = shape[0] <= min(side, rows) and shape[1] <= side
    margin = 0 if fits else overlap(plan, task, info)
    sides = (min(side, max(rows, 2 * margin, 1)), side)
    multiple = math.lcm(info.size_multiple, task.size_multiple)

    def cut(wrap: bool) -> list[list[Span]]:
        how = (margin, multiple, wrap, not decided.series)
        return [spans(n, s, *how) for n, s in zip(shape, sides, strict=False)]

    down, across = cut(wrap=False)
    whole = len(down) == len(across) == 1
    axes = cut(wrap=decided.boundary == "periodic" and not whole)
    return axes if decided.series and not on_gpu else list(map(_equalised, axes))


def _pieces(window: range, length: int) -> list[slice]:
    """The parts of an axis that a window covers, if the axis repeats beyond its ends."""
    starts = range(window.start // length * length, window.stop, length)
    return [slice(max(window.start - at, 0), min(window.stop - at, length)) for at in starts]


def read_window(image: Windowed, down: range, across: range) -> Array:
    """A window of an image, which continues periodically beyond its edges."""
    rows, cols = _pieces(down, image.shape[0]), _pieces(across, image.shape[1])
    if len(rows) == len(cols) == 1:
        return image[rows[0], cols[0]]
    return np.vstack([np.hstack([image[row, col] for col in cols]) for row in rows])
