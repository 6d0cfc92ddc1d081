"""Restoring an observation that is read by windows, and pushing its rows to a writer."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ered_onnx._pipeline import tiling
from ered_onnx._pipeline.threads import solve_in_threads
from ered_onnx._pipeline.tile import solve
from ered_onnx._records.plan import Plan
from ered_onnx._records.results import Progress, Run, Step
from ered_onnx._records.tile import Reference, Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks import task_of
from ered_onnx._types import Array, Denoise, Windowed
from ered_onnx.errors import InputError

#: Sees each step. Returning True stops the tile there.
Callback = Callable[[Progress], bool | None]


class Spread(Protocol):
    """Solves tiles somewhere else, `width` at a time, and yields the results in order."""

    @property
    def width(self) -> int: ...

    def __call__(self, tiles: Iterable[Tile]) -> Iterator[tuple[Array, Totals]]: ...


@dataclass(frozen=True)
class Execution:
    """What does the work, and who is told of it."""

    denoiser: Denoise
    callback: Callback | None = None
    #: Is given each share of a page as it gets done.
    advance: Callable[[float], None] | None = None
    spread: Spread | None = None
    #: How many tiles the host works on at once, where nothing is spread.
    threads: int = 1


def restore_pages(
    plans: Sequence[Plan],
    references: Sequence[Windowed | None],
    execution: Execution,
    write: Callable[[Array], None],
) -> list[Run]:
    """`write` is given each page's result in turn, in bands of whole rows from the top down."""
    if advance := execution.advance:
        execution = replace(execution, advance=lambda share: advance(share / len(plans)))
    pages = [TiledPage(*page, execution) for page in zip(plans, references, strict=True)]
    with ExitStack() as stack:
        solved = solve_pages(pages, execution, stack)
        return [page.assemble(solved, write) for page in pages]


def solve_pages(
    pages: Sequence["TiledPage"], execution: Execution, stack: ExitStack
) -> Iterator[tuple[Array, Totals]]:
    """The results of the pages' tiles, in order."""
    tiles = (tile for page in pages for tile in page.tiles())
    # A callback sees the steps in their order.
    threads = 1 if execution.callback else min(execution.threads, sum(p.count for p in pages))
    if execution.spread:
        return execution.spread(tiles)
    if threads > 1:
        return stack.enter_context(closing(solve_in_threads(tiles, execution.denoiser, threads)))
    return (result for page in pages for result in page.solved())


class TiledPage:
    def __init__(self, plan: Plan, reference: Windowed | None, execution: Execution) -> None:
        self._plan, self._execution, self._reference = plan, execution, reference
        task = task_of(plan.settings)
        self._prior = task.prior(execution.denoiser, plan.settings)
        self._scale, self._shape = plan.observation.grid.scale, plan.observation.result_shape
        self._down, self._across = tiling.layout(plan, task, self._prior.info)
        self.count, self._done = len(self._down) * len(self._across), 0.0
        if reference is not None and tuple(reference.shape) != self._shape:
            raise InputError(
                f"the reference has the shape {reference.shape} and the result {self._shape}"
            )
        self._scored = None if reference is None else task.scoring(plan, reference)

    def tiles(self) -> Iterator[Tile]:
        plan = self._plan
        periodic = plan.settings.boundary == "periodic" and self.count == 1
        for down in self._down:
            rows = tiling.read_rows(plan.observation.values, down.window)
            for across in self._across:
                values = tiling.columns(rows, across.window) if self.count > 1 else rows
                reference = None
                if self._reference is not None and self._scored:
                    clean = self._reference[down.outer(self._scale), across.outer(self._scale)]
                    reference = Reference(self._scored(clean).clip(0, 1), self._scored)
                own = replace(plan, observation=plan.observation.holding(values))
                yield Tile(own, down, across, periodic, reference, sum(self._shape[:2]))
            del rows

    def _advance_to(self, tiles: float) -> None:
        if self._execution.advance:
            self._execution.advance((tiles - self._done) / self.count)
        self._done = tiles

    def _watch(self, index: int, step: Step, image: Callable[[], Array]) -> bool:
        steps = (self._plan.settings.iterations or 1) + self._plan.polished
        self._advance_to(index + step.number / steps)
        if not self._execution.callback:
            return False
        place = {"steps": steps, "tile": index + 1, "tiles": self.count}
        return bool(self._execution.callback(Progress(**asdict(step), **place, image=image())))

    def solved(self) -> Iterator[tuple[Array, Totals]]:
        for index, tile in enumerate(self.tiles()):
            yield solve(tile, self._execution.denoiser, partial(self._watch, index))

    def assemble(
        self, solved: Iterator[tuple[Array, Totals]], write: Callable[[Array], None]
    ) -> Run:
        began, totals = time.perf_counter(), Totals()
        for row in range(len(self._down)):
            for column, across in enumerate(self._across):
                core, more = next(solved)
                if len(self._across) == 1:
                    band = core
                else:
                    band = band if column else np.empty((len(core), *self._shape[1:]), core.dtype)
                    band[:, across.outer(self._scale)] = core
                totals.add(more)
                self._advance_to(row * len(self._across) + column + 1)
            write(band)
            del band
        return self.record(self._plan, totals, time.perf_counter() - began)

    def record(self, plan: Plan, totals: Totals, seconds: float) -> Run:
        network = self._prior.network
        second = self._prior.second if plan.polished else None
        if count := totals.defects:
            some = f"{count} isolated hot or dead pixel{'s are' if count > 1 else ' is'}"
            plan = plan.noting(f"{some} left out of the restoration, and kept unchanged")
        return Run(
            settings=plan.settings,
            estimated=plan.estimated,
            notes=plan.notes,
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
