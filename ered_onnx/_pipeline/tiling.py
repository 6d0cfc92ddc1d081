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
# For a blur's data step, whose many arrays come on top of a row of tiles. An image that is about
# one tile large is still taken whole.
_BLUR_TILE, _WHOLE = 800, 1_600_000
_BAND = 40_000_000  # values in a row of tiles; a very wide image gets flatter tiles
_NEAR = 48  # beyond this many pixels a network's sight is faint, and counts a third


def overlap(plan: Plan, task: Task, info: ModelInfo) -> int:
    """The context, in observed pixels, that a core needs on each side."""
    sight = info.receptive_field // 2
    sight = min(sight, _NEAR) + max(sight - _NEAR, 0) // 3
    return math.ceil(task.context(plan, sight) / plan.observation.grid.scale)


def spans(length: int, side: int, margin: int, multiple: int, wrap: bool) -> list[Span]:
    """Even cores of about `side`. Windows keep the image's phase on the network's grid, counted
    from either end, so that a flipped tile is also denoised as the flipped image would be."""
    count = max(math.ceil((length - 2 * margin) / side), 1)
    step = math.ceil(length / count / multiple) * multiple
    result = []
    for start, stop in pairwise([*range(0, length, step), length]):
        first = (start - margin) // multiple * multiple
        last = length - (length - stop - margin) // multiple * multiple
        window = range(first, last) if wrap else range(max(first, 0), min(last, length))
        result.append(Span(window, range(start, stop)))
    return result


def layout(plan: Plan, task: Task, info: ModelInfo) -> list[list[Span]]:
    """The spans down and across."""
    settings, shape, scale = plan.settings, plan.observation.shape, plan.observation.grid.scale
    if not task.pictorial:
        return [[Span(range(side), range(side))] for side in shape[:2]]
    large = settings.kernel is not None and math.prod(shape[:2]) * scale**2 > _WHOLE
    side = max((settings.tile or (_BLUR_TILE if large else TILE)) // scale, 1)
    rows = _BAND // (math.prod(plan.observation.result_shape[1:]) * scale)
    rows = side if settings.series else rows  # whose tiles are not gathered in rows
    fits = shape[0] <= min(side, rows) and shape[1] <= side
    margin = 0 if fits else overlap(plan, task, info)
    sides = (min(side, max(rows, 2 * margin, 1)), side)
    multiple = math.lcm(info.size_multiple, task.size_multiple)

    def cut(wrap: bool) -> list[list[Span]]:
        return [spans(n, s, margin, multiple, wrap) for n, s in zip(shape, sides, strict=False)]

    down, across = cut(wrap=False)
    whole = len(down) == len(across) == 1
    return cut(wrap=settings.boundary == "periodic" and not whole)


def read_rows(page: Windowed, rows: range) -> Array:
    """Whole rows, which continue around the image's ends."""
    height, parts, top = page.shape[0], [], rows.start
    while top < rows.stop:
        count = min(rows.stop - top, height - top % height)
        parts.append(page[top % height : top % height + count, :])
        top += count
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def columns(rows: Array, window: range) -> Array:
    """A copy, which continues around the image's sides."""
    if window.start >= 0 and window.stop <= rows.shape[1]:
        return rows[:, window.start : window.stop].copy()
    return rows.take(window, 1, mode="wrap")
