"""Running a deconvolution's fitted schedule, with each call's own model, size and precision."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ered_onnx._arrays import NUMPY
from ered_onnx._physics.blur.halving import doubled, halved
from ered_onnx._physics.problem import Problem
from ered_onnx._records.calls import Call
from ered_onnx._records.plan import Plan
from ered_onnx._records.tile import Tile
from ered_onnx._solvers import schedule
from ered_onnx._solvers.fast import fast
from ered_onnx._solvers.safeguards import at_any_range, dimmed
from ered_onnx._solvers.schedule import Stage
from ered_onnx._tasks.methods import Iterates, finished, fitted_table, suits_int8
from ered_onnx._tasks.prior import Prior
from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import named

_AFTERWARDS = 6  # pixels that the safeguard and --strength look around the denoiser's result


def _stages(plan: Plan, prior: Prior) -> list[Stage]:
    """Compute the numbers of each stage, for the plan's kernel and noise."""
    decided, noise = plan.decided, max(plan.noise, schedule.LEAST_NOISE)
    assert decided.psf
    kernel, scale = decided.psf.kernel, decided.scale or 1
    if small := sum(call.half_size for call in decided.stages):
        table = schedule.coarse_table(decided.task, len(decided.stages))
        return [
            x.in_floats() for x in schedule.coarse_stages(NUMPY, table, small, noise, kernel, scale)
        ]
    table = fitted_table(decided, prior)
    table = schedule.for_photons(table) if decided.gain and scale == 1 else table
    return schedule.stages(table, noise, kernel, scale)


def _needed(
    tile: Tile, problem: Problem, shape: tuple[int, ...], prior: Prior
) -> tuple[slice, ...]:
    """Return the part of an image x of this shape that the last call needs, to make the core.

    The rest of the overlap is there for the PSF's ringing, which only the data steps spread.
    """
    decided, radius = tile.plan.decided, prior.info.receptive_field // 2 + _AFTERWARDS
    whole = problem.samples.observed.shape[:2] == tile.values.shape[:2]  # and not a grid's cell
    # Linear data gets its light back from all around, and other transformations mix the window.
    if not (whole and prior.guarded and named(decided.transform).elements) or decided.linear:
        return slice(None), slice(None)
    window, multiple = [], prior.info.size_multiple
    for core, reach, side in zip(tile.core(), problem.operator.reach, shape, strict=False):
        # Whole blocks of the network go from each end, so it meets the rest as it would have.
        before, after = (
            max(spare - radius, 0) // multiple * multiple
            for spare in (reach + core.start, side - reach - core.stop)
        )
        window.append(slice(before, side - after))
    return tuple(window)


def staged(
    problem: Problem, headroom: float, tile: Tile, observed: Array, prior: Prior
) -> Iterates:
    """Start `fast` on a tile's problem. The denoiser must be able to return `headroom`."""
    plan, decided = tile.plan, tile.plan.decided
    stages, in_range = _stages(plan, prior), suits_int8(plan, observed)

    def called(call: Call, image: Array, sigma: float) -> Array:
        quantised = in_range and call.int8_from is not None and sigma >= call.int8_from
        return prior.denoise_image(image, sigma, quantised, call.model)

    def denoiser(call: Call) -> Denoise:
        denoise = dimmed(partial(called, call), headroom)
        return at_any_range(denoise) if decided.linear else denoise

    each = map(denoiser, decided.stages)
    transform, rng = named(decided.transform), np.random.default_rng(decided.seed)
    run = partial(fast, denoise=lambda *call: next(each)(*call), transform=transform, rng=rng)

    def iterates(x: Array) -> Iterator[Array]:
        start, count = None, sum(call.half_size for call in decided.stages)
        if count:
            small = halved(problem)
            for iterate in run(small.steps(), stages=stages[:count]):
                yield (x := doubled(iterate, small, problem))
            start = x
            del small, iterate
        window = _needed(tile, problem, x.shape, prior)
        *early, last = stages[count:]
        for iterate in run(
            problem.steps(), stages=[*early, replace(last, window=window)], start=start
        ):
            if iterate.shape != x.shape:
                iterate, part = x.copy(), iterate
                iterate[window] = part
            yield (x := iterate)

    return finished(problem, plan, iterates(problem.start()))
