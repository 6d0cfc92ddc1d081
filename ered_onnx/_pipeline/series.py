"""Restoring a series. A row of its tiles would not fit in memory, so each is stored as it comes."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._measures.quality import similarity
from ered_onnx._measures.speckle import BLOCK
from ered_onnx._pipeline.pages import Execution, TiledPage, solve_pages
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.results import Run
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Mean, Totals
from ered_onnx._tasks.radar.despeckle import ratios
from ered_onnx._tasks.radar.series import TASK, SeriesPlan
from ered_onnx._types import Array, Windowed
from ered_onnx.errors import InputError

_BAND = 1 << 20  # pixels of one date that are handed on at once


class Store(Protocol):
    """Holds the result, as dates×H×W."""

    #: How many tiles it has. They come in reading order.
    done: int

    def put(self, rows: range, cols: range, core: Array) -> None: ...

    def get(self, date: int, rows: slice, cols: slice) -> Array: ...


class SeriesRestoration(TiledPage):
    """Making one plans it. `solve` fills a store, from which `deliver` takes each date."""

    def __init__(
        self, dates: Sequence[Observation], settings: Settings, execution: Execution
    ) -> None:
        (plan,) = TASK.plan(dates, settings, TASK.prior(execution.denoiser, settings))
        assert isinstance(plan, SeriesPlan)
        super().__init__(plan, None, execution)
        self.plan, self._dates = plan, dates
        self._places = list(product(self._down, self._across))
        self.totals, self.seconds = Totals(), 0.0

    def tiles(self) -> Iterator[Tile]:
        whole = self.plan.observation
        for down, across in self._places:
            window = [slice(span.window.start, span.window.stop) for span in (down, across)]
            own = replace(self.plan, observation=whole.holding(whole.values[window[0], window[1]]))
            yield Tile(own, down, across, periodic=False)

    def solve(self, store: Store) -> None:
        """Adds the tiles that `store` does not have yet."""
        began, kept = time.perf_counter(), store.done
        self._places = self._places[kept:]
        self._advance_to(kept)
        self._done = 0
        with ExitStack() as stack:
            solved = solve_pages([self], self._execution, stack)
            for number, (down, across) in enumerate(self._places, 1):
                core, more = next(solved)
                store.put(down.core, across.core, np.moveaxis(core, 2, 0))
                del core
                self.totals.add(more)
                self._advance_to(number)
        self.seconds = time.perf_counter() - began

    def deliver(
        self,
        store: Store,
        date: int,
        extent: tuple[range, range],
        reference: Windowed | None,
        write: Callable[[Array], None],
        band: int = _BAND,
    ) -> Totals:
        """Write a date's `extent` in bands of whole rows, and measure it on the way."""
        plan, totals, (down, across) = self.plan.dates[date], Totals(), extent
        scored = None if reference is None else TASK.scoring(plan, reference)
        cols, step = slice(across.start, across.stop), max(band // len(across) // BLOCK, 1) * BLOCK
        # Bands end where the calm blocks do.
        for top in range(down.start // step * step, down.stop, step):
            rows = slice(max(top, down.start), min(top + step, down.stop))
            result, observed = store.get(date, rows, cols), self._dates[date].values[rows, cols]
            with np.errstate(over="ignore", invalid="ignore"):
                more = ratios(plan, (rows.start, cols.start), observed, result)
            if reference is not None and scored:
                clean = reference[rows.start - down.start : rows.stop - down.start, :]
                x, y = (scored(values).clip(0, 1) for values in (result, clean))
                more.squared_error = Mean.of_known((x - y) ** 2)
                more.similarity = Mean.of_known(similarity(x, y))
            totals.add(more)
            write(result)
        return totals

    def run_of(self, plan: Plan, measured: Totals, dates: int) -> Run:
        """The record of some `dates`, which have their share of the calls and the time."""
        share, work = dates / len(self._dates), self.totals
        totals = replace(
            measured,
            steps=work.steps,
            calls=round(work.calls * share),
            denoiser_seconds=work.denoiser_seconds * share,
            provider=work.provider,
        )
        return self.record(plan, totals, self.seconds * share)


def check_reference(reference: Sequence[Windowed], dates: Sequence[Windowed]) -> None:
    found, wanted = ((len(pages), *pages[0].shape) for pages in (reference, dates))
    if [page.shape for page in reference] != [page.shape for page in dates]:
        raise InputError(f"the reference has the shape {found} and the result {wanted}")


def check_dates_first(shape: tuple[int, ...], name: str) -> None:
    # So narrow a scene is far more likely to be H×W×dates.
    if len(shape) != 3 or not all(shape) or shape[2] < min(shape[0], shape[1] / 2):
        raise InputError(f"{name} must be dates×H×W for a series, not of shape {shape}")


def dates_of(values: ArrayLike, name: str) -> Array:
    """An array, or a list of dates, any of which may be masked."""
    if isinstance(values, list | tuple) and values:
        if len({np.shape(date) for date in values}) > 1:
            raise InputError(f"the dates of {name} differ in size")
        values = np.ma.stack(values) if any(map(np.ma.isMaskedArray, values)) else values
    stack = np.asanyarray(values)
    check_dates_first(stack.shape, name)
    return stack


@dataclass
class _InMemory:
    stack: Array
    done: int = 0

    def put(self, rows: range, cols: range, core: Array) -> None:
        self.stack[:, rows.start : rows.stop, cols.start : cols.stop] = core

    def get(self, date: int, rows: slice, cols: slice) -> Array:
        return self.stack[date, rows, cols]


def restore_stack(
    dates: Sequence[Observation],
    references: Sequence[Windowed] | None,
    settings: Settings,
    execution: Execution,
) -> tuple[Array, Run]:
    """The result as dates×H×W, and one record, with the dates' median looks and correlation."""
    if references is not None:
        check_reference(references, [date.values for date in dates])
    if callback := execution.callback:
        execution = replace(
            execution, callback=lambda at: callback(replace(at, image=np.moveaxis(at.image, 2, 0)))
        )
    series, totals = SeriesRestoration(dates, settings, execution), Totals()
    height, width = dates[0].shape
    store = _InMemory(np.empty((len(dates), height, width), dates[0].values[:1, :1].dtype))
    series.solve(store)
    for date in range(len(dates)):
        reference = None if references is None else references[date]
        extent = range(height), range(width)
        totals.add(series.deliver(store, date, extent, reference, lambda band: None))
    plans = series.plan.dates
    typical = plans[0].choosing(
        looks=np.median([plan.settings.looks or 1 for plan in plans]),
        correlation=np.median([plan.settings.correlation for plan in plans], 0),
    )
    return store.stack, series.run_of(typical, totals, len(dates))
