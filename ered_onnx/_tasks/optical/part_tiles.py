"""Solving a tile whose channels, or whose mosaic's four planes, are each restored on their own."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ered_onnx._records.tile import Span, Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks.optical.parts import part_index
from ered_onnx._tasks.task import Solving
from ered_onnx._types import Array


def _halved(span: Span, phase: int) -> Span:
    """Return the rows or columns of one plane of a mosaic. Windows start on even ones."""
    return Span(
        *(range((x.start + 1 - phase) // 2, (x.stop + 1 - phase) // 2) for x in vars(span).values())
    )


def _as_it_is(tile: Tile) -> Solving:
    return Solving(tile.plan.observation.grid.enlarge(tile.values), iter(()), lambda x: x)


def solve_parts(tile: Tile, solve: Callable[[Tile], Solving]) -> Solving:
    """Start `solve` on each part of a tile. The iterates hold the parts' values side by side."""
    values, solvings = tile.values, []
    indices = [part_index(number, values.ndim) for number in range(len(tile.plan.parts))]
    for number, (plan, index) in enumerate(zip(tile.plan.parts, indices, strict=True)):
        held = plan.observation.holding(np.ascontiguousarray(values[index]))
        own = replace(tile, plan=replace(plan, observation=held))
        if values.ndim == 2:
            own = replace(own, down=_halved(tile.down, number // 2))
            own = replace(own, across=_halved(tile.across, number % 2))
        solvings.append(solve(own) if np.ptp(own.values) != 0 else _as_it_is(own))
    shape = tile.plan.observation.result_shape

    def together(parts: Iterable[Array | bool], dtype: Any = values.dtype) -> Array:
        whole = np.zeros(shape, dtype)
        for index, part in zip(indices, parts, strict=True):
            whole[index] = part
        return whole

    def iterates() -> Iterable[Array]:
        latest = [each.start for each in solvings]
        while any(news := [[*islice(each.iterates, 1)] for each in solvings]):
            latest = [new[0] if new else old for new, old in zip(news, latest, strict=True)]
            yield together(latest)

    def result(x: Array) -> Array:
        return together(each.result(x[at]) for each, at in zip(solvings, indices, strict=True))

    holes = together((False if each.holes is None else each.holes for each in solvings), bool)
    holes = np.asarray(np.atleast_3d(holes).any(2))
    totals = Totals(defects=sum(each.inspect(each.start).defects for each in solvings))
    start = together(each.start for each in solvings)
    return Solving(
        start, iter(iterates()), result, holes if holes.any() else None, lambda _: totals
    )
