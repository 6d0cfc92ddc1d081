"""Restoring pages (images, bands or series) tile by tile, so that none has to fit in memory."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Protocol

import numpy as np

from ered_onnx._engine.device import CPU
from ered_onnx._pipeline import tiling
from ered_onnx._pipeline.outcome import notes_of, outcome_of
from ered_onnx._pipeline.threads import solve_in_threads
from ered_onnx._pipeline.tile import solve
from ered_onnx._records.plan import Plan
from ered_onnx._records.results import Progress, Run, Step
from ered_onnx._records.tile import Reference, Tile
from ered_onnx._records.totals import Totals
from ered_onnx._records.used import estimated_settings, used_settings
from ered_onnx._tasks import task_of
from ered_onnx._types import Array, Denoise, Windowed
from ered_onnx.errors import InputError

#: Is called after each iteration. Returning True stops that tile's iterations.
Callback = Callable[[Progress], bool | None]


class Spread(Protocol):
    """Solves tiles somewhere else, `width` at a time, and yields the results in order."""

    @property
    def width(self) -> int: ...

    def __call__(self, tiles: Iterable[Any], solver: Callable[..., Any] = ...) -> Iterator[Any]: ...


@dataclass(frozen=True)
class Execution:
    """How a restoration runs: its denoiser, its parallelism, and its reports of progress."""

    denoiser: Denoise
    callback: Callback | None = None
    #: Is given the fraction of the work that was finished since its last call.
    advance: Callable[[float], None] | None = None
    spread: Spread | None = None
    #: How many tiles the host works on at once, if there is no `spread`.
    threads: int = 1


class TileStore(Protocol):
    """Takes the cores of a page's tiles, in reading order."""

    #: How many of them it held before this run. Those are read back, and not solved again.
    resumed: int

    def put(self, rows: slice, cols: slice, core: Array) -> None: ...

    def get(self, rows: slice, cols: slice) -> Array:
        raise LookupError("this store keeps no tiles")


@dataclass
class _Rows(TileStore):
    """Joins each row of tiles into a band of the page's `width`, and writes that."""

    width: int
    write: Callable[[Array], None]
    resumed: int = 0

    def put(self, rows: slice, cols: slice, core: Array) -> None:
        if core.shape[1] == self.width:
            self.write(core)
            return
        if cols.start == 0:
            self._band = np.empty((len(core), self.width, *core.shape[2:]), core.dtype)
        self._band[:, cols] = core
        if cols.stop == self.width:
            self.write(self._band)
            del self._band


def restore_pages(
    plans: Sequence[Plan],
    references: Sequence[Windowed | None],
    execution: Execution,
    write: Callable[[Array], None],
) -> list[Run]:
    """Restore each page, and give `write` its result in bands of whole rows from the top down."""
    stores = [_Rows(plan.observation.result_shape[1], write) for plan in plans]
    return [run for run, _ in restore_into(plans, references, execution, stores)]


def restore_into(
    plans: Sequence[Plan],
    references: Sequence[Windowed | None],
    execution: Execution,
    stores: Sequence[TileStore],
) -> list[tuple[Run, Totals]]:
    """Fill each page's store. Returns its record, and the measurements that this was made from."""
    if advance := execution.advance:
        execution = replace(execution, advance=lambda share: advance(share / len(plans)))
    pages = [_TiledPage(*page, execution) for page in zip(plans, references, stores, strict=True)]
    places = [(page, index) for page in pages for index in page.unsolved]
    tiles = (page.tile(index) for page, index in places)
    # A callback sees the steps in their order.
    threads = 1 if execution.callback else min(execution.threads, len(places))

    def report(number: int, step: Step) -> None:
        page, index = places[number]
        page.report(index, step)

    with ExitStack() as stack:
        solved: Iterator[tuple[Array, Totals]]
        if execution.spread:
            solved = execution.spread(tiles)
        elif threads > 1:
            solved = solve_in_threads(tiles, execution.denoiser, threads, report)
            stack.enter_context(closing(solved))
        else:
            solved = (page.solve(index) for page, index in places)
        return [page.collect(solved) for page in pages]


class _TiledPage:
    """One page's tiles, numbered in reading order, from their reading to their store."""

    def __init__(
        self, plan: Plan, reference: Windowed | None, store: TileStore, execution: Execution
    ) -> None:
        self._plan, self._reference, self._store = plan, reference, store
        task, self._execution = task_of(plan.decided), execution
        self._prior = task.prior(execution.denoiser, plan.decided)
        self._shape = plan.observation.result_shape
        on_gpu = bool(self._prior.network and self._prior.network.provider != CPU)
        self._spans = list(product(*tiling.layout(plan, task, self._prior.info, on_gpu)))
        self.count, self._done = len(self._spans), 0.0
        self.unsolved = range(store.resumed, self.count)
        if reference is not None and tuple(reference.shape) != self._shape:
            raise InputError(
                f"the reference has the shape {reference.shape} and the result {self._shape}"
            )
        self._scored = None if reference is None else task.scoring(plan, reference)

    def _core(self, index: int) -> tuple[slice, slice]:
        """Where a tile's core lies in the result."""
        (down, across), scale = self._spans[index], self._plan.observation.grid.scale
        return down.outer(scale), across.outer(scale)

    def tile(self, index: int) -> Tile:
        plan, (down, across), reference = self._plan, self._spans[index], None
        values = tiling.read_window(plan.observation.values, down.window, across.window)
        if self._reference is not None and self._scored:
            clean = self._scored(self._reference[self._core(index)])
            reference = Reference(clean.clip(0, 1), self._scored)
        own = replace(plan, observation=plan.observation.holding(values))
        periodic = plan.decided.boundary == "periodic" and self.count == 1
        return Tile(own, down, across, periodic, reference, sum(self._shape[:2]))

    def _advance_to(self, tiles: float) -> None:
        if self._execution.advance:
            self._execution.advance((tiles - self._done) / self.count)
        self._done = tiles

    def report(self, index: int, step: Step) -> None:
        self._advance_to(index + step.number / self._plan.steps)

    def _watch(self, index: int, step: Step, image: Callable[[], Array]) -> bool:
        self.report(index, step)
        if not self._execution.callback:
            return False
        place = {"steps": self._plan.steps, "tile": index + 1, "tiles": self.count}
        return bool(self._execution.callback(Progress(**asdict(step), **place, image=image())))

    def solve(self, index: int, core: Array | None = None) -> tuple[Array, Totals]:
        return solve(self.tile(index), self._execution.denoiser, partial(self._watch, index), core)

    def collect(self, solved: Iterator[tuple[Array, Totals]]) -> tuple[Run, Totals]:
        """Move this page's results from `solved` to its store, and add up their measurements."""
        began, totals = time.perf_counter(), Totals()
        for index in range(self.count):
            if index in self.unsolved:
                core, more = next(solved)
                self._store.put(*self._core(index), core)
                del core
            else:
                more = self.solve(index, self._store.get(*self._core(index)))[1]
            totals.add(more)
            self._advance_to(index + 1)
        return self._record(self._plan, totals, time.perf_counter() - began), totals

    def _record(self, plan: Plan, totals: Totals, seconds: float) -> Run:
        network = self._prior.network
        notes = (*self._prior.notes, *notes_of(plan, totals))
        second = self._prior.second if plan.decided.polished else None
        return Run(
            settings=used_settings(plan.decided),
            estimated=estimated_settings(plan.decided),
            notes=notes,
            outcome=outcome_of(plan, notes),
            model=network.name if network else "",
            model_sha256=network.sha256 if network else "",
            second_model=second.name if second else "",
            second_model_sha256=second.sha256 if second else "",
            provider=totals.provider,
            steps=tuple(step.step(number) for number, step in enumerate(totals.steps, 1)),
            tiles=self.count,
            calls=totals.calls,
            seconds=seconds,
            denoiser_seconds=totals.denoiser_seconds,
            psnr=totals.squared_error.psnr,
            ssim=totals.similarity.value,
            speckle=totals.speckle(),
        )
