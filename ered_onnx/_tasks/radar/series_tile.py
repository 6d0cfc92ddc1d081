"""Despeckling one tile of a time series: each date alone, and then all together."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ered_onnx._physics.speckle import from_intensity, to_intensity
from ered_onnx._records.plan import Plan
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.radar.despeckle import RadarPlan, at_strength, speckle_totals
from ered_onnx._tasks.radar.fusion import Date, together
from ered_onnx._tasks.radar.iterates import radar_iterates
from ered_onnx._tasks.radar.tile import RadarTile
from ered_onnx._tasks.strength import smoother
from ered_onnx._types import Array


@dataclass(frozen=True, kw_only=True)
class SeriesPlan(Plan):
    #: The plan for each date alone, without its values.
    dates: tuple[RadarPlan, ...]
    #: The same at draft quality, for the date's ratio to the ground.
    drafts: tuple[Plan, ...]
    #: The plans for the mean of all dates, at the quality asked for and at draft quality.
    mean: Plan
    mean_draft: Plan

    @property
    def steps(self) -> int:
        return 2


class SeriesTile:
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
        intensity = (intensity / math.exp(self._plan.dates[index].decided.date_gain)).astype(
            np.float32
        )
        intensity[self._holes[index]] = np.nan
        return intensity

    def _solved(self, radar: RadarTile, plan: Plan) -> tuple[Array, Array]:
        """Despeckle one image. Return its log reflectivity, NaN at nodata, and its targets."""
        if radar.logs is None:
            return np.full(radar.holes.shape, np.nan, np.float32), ~radar.holes
        logs = deque(radar_iterates(radar.logs, plan, self._prior)[1], maxlen=1)[0]
        finished = np.log(radar.finished(logs), dtype=np.float32)
        return np.where(radar.holes, np.nan, finished), radar.target_share(logs) > 0.5

    def _despeckled(self, plan: Plan, intensity: Array) -> Array:
        return self._solved(RadarTile(intensity, "intensity", 0, plan.decided.looks or 1), plan)[0]

    def _despeckled_mean(self, intensity: Array, looks: Array, draft: bool) -> Array:
        """Despeckle the mean of the dates, whose ENL is `looks` at each pixel.

        A network takes one ENL. Where dates are missing, results for halved ENLs are blended.
        """
        plan = self._plan.mean_draft if draft else self._plan.mean
        every = [x.decided.looks or 1 for x in self._plan.dates if not x.decided.repeated]
        halvings = np.nan_to_num(np.log2(0.95 * sum(every) / looks)).clip(0)
        result = 0 * looks
        for step in range(math.ceil(halvings.max()) + 1):
            share = (1 - abs(halvings - step)).clip(0) * ~np.isnan(looks)
            if share.any():
                fewer = max((plan.decided.looks or 1) / 2**step, min(every))
                result += share * self._despeckled(plan.varied(looks=fewer), intensity)
        return result

    def iterates(self) -> Iterator[Array]:
        alone, dates = np.empty_like(self.start), []
        for index, plan in enumerate(self._plan.dates):
            radar = RadarTile(
                self._values[index], plan.units, plan.decided.centre, plan.decided.looks or 1
            )
            logs, targets = self._solved(radar, plan)
            alone[index] = logs + (plan.decided.centre - self._plan.dates[index].decided.date_gain)
            self._holes[index] = radar.holes
            speckle = plan.decided.looks or 1, plan.decided.correlation or (0.0, 0.0)
            despeckle = partial(self._despeckled, self._plan.drafts[index])
            intensity, repeat = partial(self._intensity, index), plan.decided.repeated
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
        for index, plan in enumerate(self._plan.dates):
            own = smoother(logs[..., index], plan.decided.strength)
            intensity = np.exp(own.astype(np.float64) + plan.decided.date_gain)
            restored = from_intensity(intensity, str(plan.decided.sar))
            restored = at_strength(restored, self._values[index], plan)
            np.copyto(result[index], restored, where=~self._holes[index])
        return np.moveaxis(result, 0, 2)

    def inspect(self, core: Array) -> Totals:
        dates = zip(self._plan.dates, self._values, np.moveaxis(core, 2, 0), strict=True)
        return Totals(dates=[speckle_totals(plan, self._tile, *images) for plan, *images in dates])
