"""Despeckling a time series: one observation whose last axis is the date."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ered_onnx._measures import dates as measures
from ered_onnx._measures.sample import SIDE
from ered_onnx._measures.speckle import MOST_LOOKS
from ered_onnx._physics.speckle import from_intensity, to_intensity
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.stack import Stack
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.radar.despeckle import Despeckling, RadarPlan, speckle_totals
from ered_onnx._tasks.radar.fusion import REACH, Date, together
from ered_onnx._tasks.radar.iterates import radar_iterates
from ered_onnx._tasks.radar.tile import RadarTile
from ered_onnx._tasks.task import Solving
from ered_onnx._types import Array, Windowed
from ered_onnx.errors import InputError

MOST_DATES = 250
# A tile's window holds at most this many values, over all its dates, and its core has at most
# this side. Both bound the memory.
_VALUES, _SIDE = 20_000_000, 896
_PATCHES = 32  # patches on which the dates are compared


@dataclass(frozen=True, kw_only=True)
class SeriesPlan(Plan):
    #: The plan for each date alone, without its values.
    dates: tuple[RadarPlan, ...]
    #: The same at draft quality, for the date's ratio to the ground.
    drafts: tuple[Plan, ...]
    #: Each date's log gain. Divided by their gains, the dates agree on unchanged ground.
    gains: tuple[float, ...]
    #: Which dates are copies of earlier ones, and so add no looks.
    repeats: tuple[bool, ...]
    #: The plans for the mean of all dates, at the quality asked for and at draft quality.
    mean: Plan
    mean_draft: Plan

    @property
    def steps(self) -> int:
        return 2


class SeriesDespeckling(Despeckling):
    def plan(
        self, observations: Sequence[Observation], settings: Settings, prior: Prior
    ) -> list[Plan]:
        """One plan for all the observations, which are dates on one grid."""
        name, count = observations[0].name, len(observations)
        if not 2 <= count <= MOST_DATES:
            raise InputError(
                f"a series has 2 to {MOST_DATES} dates, and that of {name} has {count}"
            )
        if not prior.scheduled:
            raise InputError("--series needs the fast method, without --sigma and --lambda")
        dates = cast("list[RadarPlan]", super().plan(observations, settings, prior))
        patches = _common_patches(dates)
        gains = measures.gains(patches, [date.centre for date in dates])
        patches -= gains[:, None, None, None]
        repeats = measures.repeats(patches)
        for index, date in enumerate(dates):
            others = [i for i, repeat in enumerate(repeats) if i != index and not repeat]
            # An ENL that is given stays, as does that of complex samples.
            known = None if "looks" in date.estimated else date.settings.looks
            if repeats[index]:
                dates[index] = date.noting(f"{date.observation.name} repeats an earlier date")
            elif speckle := measures.own_speckle(patches, index, others, known):
                measured = date.choosing(
                    looks=known or speckle.looks,
                    correlation=settings.correlation or speckle.correlation,
                    iterations=settings.iterations,
                )
                dates[index] = cast("RadarPlan", self.for_fast(measured, prior))
        looks = np.array([date.settings.looks for date in dates]) * ~np.array(repeats)
        correlation = looks @ [date.settings.correlation for date in dates] / looks.sum()

        dates = [replace(x, observation=x.observation.holding(np.empty((0, 0)))) for x in dates]
        mean = dates[0].choosing(
            looks=min(looks.sum(), MOST_LOOKS),
            correlation=np.where(correlation < 0.05, 0, correlation.round(3)),
            iterations=settings.iterations,
        )

        def draft(plan: Plan) -> Plan:
            return self.for_fast(plan.choosing(quality="draft", iterations=None), prior)

        whole = Observation(values=Stack([each.values for each in observations]), name=name)
        plan = SeriesPlan(
            observation=whole,
            settings=replace(
                dates[0].settings,
                looks=np.median(looks[looks > 0]),
                correlation=np.median([date.settings.correlation for date in dates], 0),
            ),
            estimated=dates[0].estimated,
            notes=tuple(dict.fromkeys(note for date in dates for note in date.notes)),
            polished=dates[0].polished,
            tile_side=min(math.isqrt(_VALUES // count) - 2 * REACH, _SIDE),
            dates=tuple(dates),
            drafts=tuple(map(draft, dates)),
            gains=tuple(gains.tolist()),
            repeats=tuple(repeats),
            mean=self.for_fast(mean, prior),
            mean_draft=draft(mean),
        )
        return [plan]

    def context(self, plan: Plan, receptive_radius: int) -> int:
        return max(receptive_radius, REACH)

    def solve(self, tile: Tile, prior: Prior) -> Solving:
        series = _SeriesTile(tile, prior)
        start = np.moveaxis(series.start, 0, 2)
        return Solving(start, series.iterates(), series.result, inspect=series.inspect)

    def scoring(self, plan: Plan, reference: Windowed) -> Callable[[Array], Array]:
        assert isinstance(plan, SeriesPlan) and isinstance(reference, Stack)
        return partial(_by_date, list(map(super().scoring, plan.dates, reference.dates)))


def _by_date(functions: Sequence[Callable[[Array], Array]], stack: Array) -> Array:
    dates = [f(stack[..., index]).astype(stack.dtype) for index, f in enumerate(functions)]
    return np.moveaxis(np.stack(dates), 0, 2)


def _common_patches(dates: Sequence[RadarPlan]) -> Array:
    """Dates×N×h×w log intensities, around the homogeneous blocks of any of them."""
    shape = np.array(dates[0].observation.shape)
    size = np.minimum(shape, SIDE)
    corners = np.unique(np.concatenate([date.homogeneous for date in dates]) // size * size, axis=0)
    chosen = np.sort(np.random.default_rng(0).permutation(len(corners))[:_PATCHES])
    patches = np.empty((len(dates), len(chosen), *size), np.float32)
    for date, own in zip(dates, patches, strict=True):
        for patch, (row, col) in zip(own, np.minimum(corners[chosen], shape - size), strict=True):
            values = date.observation.values[row : row + size[0], col : col + size[1]]
            with np.errstate(divide="ignore", invalid="ignore"):
                patch[:] = np.log(to_intensity(values, date.units))
    patches[np.isinf(patches)] = np.nan
    return patches


class _SeriesTile:
    """A tile's two iterates, as log intensity minus the gains: each date alone, then together."""

    def __init__(self, tile: Tile, prior: Prior) -> None:
        assert isinstance(tile.plan, SeriesPlan)
        self._tile, self._plan, self._prior = tile, tile.plan, prior
        self._values = np.moveaxis(tile.values, 2, 0)
        self._holes = np.zeros(self._values.shape, bool)
        self.start = np.zeros(self._values.shape, np.float32)
        for index, logs in enumerate(self.start):
            intensity = self._intensity(index)
            np.log(intensity, logs, where=np.isfinite(intensity) & (intensity > 0))

    def _intensity(self, index: int) -> Array:
        intensity = to_intensity(self._values[index], self._plan.dates[index].units)
        intensity = (intensity / math.exp(self._plan.gains[index])).astype(np.float32)
        intensity[self._holes[index]] = np.nan
        return intensity

    def _solved(self, radar: RadarTile, plan: Plan) -> tuple[Array, Array]:
        """Log reflectivity with NaN at nodata, and the mask of point targets."""
        if radar.logs is None:
            return np.full(radar.holes.shape, np.nan, np.float32), ~radar.holes
        logs = deque(radar_iterates(radar.logs, plan, self._prior)[1], maxlen=1)[0]
        finished = np.log(radar.finished(logs), dtype=np.float32)
        return np.where(radar.holes, np.nan, finished), radar.target_share(logs) > 0.5

    def _despeckled(self, plan: Plan, intensity: Array) -> Array:
        return self._solved(RadarTile(intensity, "intensity", 0), plan)[0]

    def _despeckled_mean(self, intensity: Array, looks: Array, draft: bool) -> Array:
        """A network takes one ENL. Where dates are missing, results for halved ENLs are blended."""
        plan = self._plan.mean_draft if draft else self._plan.mean
        dates = zip(self._plan.dates, self._plan.repeats, strict=True)
        every = [date.settings.looks or 1 for date, repeat in dates if not repeat]
        halvings = np.nan_to_num(np.log2(0.95 * sum(every) / looks)).clip(0)
        result = 0 * looks
        for step in range(math.ceil(halvings.max()) + 1):
            share = (1 - abs(halvings - step)).clip(0) * ~np.isnan(looks)
            if share.any():
                fewer = max((plan.settings.looks or 1) / 2**step, min(every))
                result += share * self._despeckled(plan.choosing(looks=fewer), intensity)
        return result

    def iterates(self) -> Iterator[Array]:
        alone, dates = np.empty_like(self.start), []
        for index, plan in enumerate(self._plan.dates):
            radar = RadarTile(self._values[index], plan.units, plan.centre)
            logs, targets = self._solved(radar, plan)
            alone[index] = logs + (plan.centre - self._plan.gains[index])
            self._holes[index] = radar.holes
            speckle = plan.settings.looks or 1, plan.settings.correlation
            despeckle = partial(self._despeckled, self._plan.drafts[index])
            intensity, repeat = partial(self._intensity, index), self._plan.repeats[index]
            dates.append(Date(intensity, alone[index], targets, *speckle, despeckle, repeat))
        # An iterate is finite everywhere.
        alone[self._holes] = 0
        yield np.moveaxis(alone, 0, 2)
        results = self.start  # no longer needed, and a fifth of the tile's memory
        if (~self._holes.all((1, 2))).sum() < 2:
            results[:] = alone
        else:
            alone[self._holes] = np.nan
            together(dates, self._despeckled_mean, results)
            alone[self._holes] = results[self._holes] = 0
        yield np.moveaxis(results, 0, 2)

    def result(self, logs: Array) -> Array:
        result = self._values.copy()
        for index, (plan, gain) in enumerate(zip(self._plan.dates, self._plan.gains, strict=True)):
            intensity = np.exp(logs[..., index].astype(np.float64) + gain)
            restored = from_intensity(intensity, str(plan.settings.sar))
            np.copyto(result[index], restored, where=~self._holes[index])
        return np.moveaxis(result, 0, 2)

    def inspect(self, core: Array) -> Totals:
        dates = zip(self._plan.dates, self._values, np.moveaxis(core, 2, 0), strict=True)
        return Totals(dates=[speckle_totals(plan, self._tile, *images) for plan, *images in dates])


TASK = SeriesDespeckling()
