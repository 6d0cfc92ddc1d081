"""Restoring one tile: running the iterates, watching them, and measuring the core."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ered_onnx._cores import sharing_cores
from ered_onnx._measures.quality import similarity
from ered_onnx._records.results import Step
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Mean, StepTotals, Totals
from ered_onnx._tasks import task_of
from ered_onnx._tasks.task import Solving
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import DivergenceError, ModelError

#: Sees each step, and a function that makes the core's result so far. True stops the tile.
Watch = Callable[[Step, Callable[[], Array]], bool]


def solve(
    tile: Tile, denoiser: Denoise, watch: Watch | None = None, core: Array | None = None
) -> tuple[Array, Totals]:
    """Restore a tile, and return the result in its core, on the scale of the observation's values.

    Given the `core` that an earlier run made, it only measures that.
    """
    task = task_of(tile.plan.decided)
    prior = task.prior(denoiser, tile.plan.decided)
    # Overflow is not reported, because the iterates are checked.
    with sharing_cores(), np.errstate(over="ignore", invalid="ignore"):
        solving = task.solve(tile, prior)
        steps: list[StepTotals] = []
        if core is None:
            x, steps = _follow(tile, solving, watch)
            core = solving.result(x)[tile.core()]
        totals = solving.inspect(core)
        if tile.plan.grain:
            totals.squared_change = _squared_change(tile, core)
        if tile.reference:
            pair = _scored(tile, solving, core), tile.reference.core
            dates = zip(totals.dates, *(np.moveaxis(x, -1, 0) for x in pair), strict=False)
            for part, scored, clean in dates if totals.dates else [(totals, *pair)]:
                part.squared_error = Mean.of_known((scored - clean) ** 2)
                part.similarity = Mean.of_known(similarity(scored, clean))
        for date in totals.dates:
            totals.add(date)
        totals.steps = steps
    totals.calls, totals.denoiser_seconds = prior.calls, prior.seconds
    totals.provider = prior.network.provider if prior.network and prior.calls else ""
    return core, totals


def _squared_change(tile: Tile, core: Array) -> Mean:
    """Return the mean square of a result less its observation, where white is 1."""
    image, some = tile.plan.observation, np.s_[::3, ::3]
    change = (core[some] - tile.values[tile.core()][some]) / (image.white - image.black)
    return Mean.of_known(change**2)


def _with_holes(tile: Tile, solving: Solving, core: Array) -> Array:
    if solving.holes is None:
        return core
    core = core.copy()
    core[solving.holes[tile.core()]] = np.nan
    return core


def _scored(tile: Tile, solving: Solving, core: Array) -> Array:
    assert tile.reference
    return tile.reference.scored(_with_holes(tile, solving, core)).clip(0, 1)


def _shown(tile: Tile, solving: Solving, x: Array) -> Array:
    return _with_holes(tile, solving, solving.result(x)[tile.core()])


def _follow(tile: Tile, solving: Solving, watch: Watch | None) -> tuple[Array, list[StepTotals]]:
    """Run to the last iterate, or until `watch` says stop."""
    x, core, steps = solving.start, tile.core(), list[StepTotals]()
    low, high = float(x.min()), float(x.max())
    slack = 3 * max(high - low, 1)
    began = time.perf_counter()
    for number, latest in enumerate(solving.iterates, 1):
        change, x = Mean.of_squares(latest[core] - x[core]), latest
        if _ran_away(tile, x, change, steps, (low - slack, high + slack)):
            _refuse(tile, number)
        error = Mean()
        if tile.reference:
            scored = _scored(tile, solving, solving.result(x)[core])
            error = Mean.of_known((scored - tile.reference.core) ** 2)
        steps.append(StepTotals(change, error, time.perf_counter() - began))
        if watch and watch(steps[-1].step(number), partial(_shown, tile, solving, x)):
            break
        began = time.perf_counter()
    return x, steps


def _ran_away(
    tile: Tile, x: Array, change: Mean, steps: list[StepTotals], bounds: tuple[float, float]
) -> bool:
    if tile.plan.decided.step is None:
        # The fast method has no step size. A wrong kernel or noise level can make it overshoot,
        # but only for its few steps, and the image shows that better than a message does.
        return not np.isfinite(change.total)
    # A large step that is five times the largest of the first three will go on growing.
    early = [step.squared_change.total for step in steps[:3]]
    growing = len(early) == 3 and change.total > max(25 * max(early), 0.05**2 * change.count)
    return growing or not bounds[0] <= x.min() <= x.max() <= bounds[1]


def _refuse(tile: Tile, number: int) -> None:
    step = tile.plan.decided.step
    if step is None:
        raise ModelError("the denoiser returned NaN or infinity")
    raise DivergenceError(
        f"the run diverged at iteration {number}: the step size {step:g} is too large; "
        "lower --step, or --lambda"
    )
