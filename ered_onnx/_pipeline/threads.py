"""Solving several tiles at once on the host, so that the device always has one to denoise."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from copy import copy
from functools import partial
from queue import SimpleQueue
from threading import Event
from typing import Any

import numpy as np

from ered_onnx._cores import usable_cores
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._pipeline.tile import solve
from ered_onnx._records.results import Step
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Totals
from ered_onnx._solvers.equivariant import EquivariantDenoiser
from ered_onnx._tasks.prior import innermost
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError

_USUAL_MOST, _MOST = 8, 256  # each thread holds a tile, of up to 0.4 GiB


def thread_count(asked: int | None, denoiser: Denoise, radar: bool) -> int:
    """How many tiles to solve at once.

    A model on the CPU gets a second, so that the cores are busy between its calls. It does not
    where the caller has set its threads, nor for radar, whose tiles take more memory.
    """
    if asked is None:
        inner = innermost(denoiser)[0]
        if isinstance(inner, Denoiser) and inner.device == "cpu":
            return 1 if radar or inner._threads else min(usable_cores(), 2)
        return min(usable_cores(), _USUAL_MOST)
    if type(asked) is not int or not 1 <= asked <= _MOST:
        raise InputError(f"--host-threads must be a whole number from 1 to {_MOST}, not {asked}")
    return asked


class _Caller:
    """Runs a function in the thread that waits for results, one call at a time.

    A user's function need not be safe for threads, and may rely on the state of its caller's,
    such as PyTorch's `no_grad`.
    """

    def __init__(self, function: Denoise) -> None:
        self._function = function
        self._requests: SimpleQueue[tuple[Future[Array], Array, float] | None] = SimpleQueue()

    def __call__(self, image: Array, sigma: float) -> Array:
        answer: Future[Array] = Future()
        self._requests.put((answer, image, sigma))
        return answer.result()

    def wake(self, *_: object) -> None:
        self._requests.put(None)

    def serve_until(
        self, work: Future[Any], woken: Callable[[], object] = list, refusing: bool = False
    ) -> None:
        work.add_done_callback(self.wake)
        while not work.done():
            if not (request := self._requests.get()):
                woken()
                continue
            answer, image, sigma = request
            try:
                if not refusing:
                    # A copy, because the function may fill the same buffer at its next call.
                    answer.set_result(np.array(self._function(image, sigma)))
            finally:
                answer.cancel()  # if it has no result, its thread must not wait for ever


def _through(caller: _Caller, denoiser: Denoise) -> Denoise:
    """The denoiser as the threads use it. A `Denoiser` can be shared as it is."""
    if not isinstance(denoiser, EquivariantDenoiser):
        return denoiser if isinstance(denoiser, Denoiser) else caller
    mean = copy(denoiser)
    mean.denoiser = _through(caller, denoiser.denoiser)
    return mean


def solve_in_threads(
    tiles: Iterable[Tile], denoiser: Denoise, count: int, report: Callable[[int, Step], object]
) -> Generator[tuple[Array, Totals]]:
    """The results in order. Each is what one thread would give.

    `report` is given the number and the latest step of the tile that is awaited, in this thread.
    """
    caller, ended = _Caller(innermost(denoiser)[0]), Event()
    shared, steps = _through(caller, denoiser), dict[int, Step]()
    pending: deque[tuple[int, Future[tuple[Array, Totals]]]] = deque()

    def watch(number: int, step: Step, _: object) -> bool:
        if ended.is_set():
            raise CancelledError
        steps[number] = step
        caller.wake()
        return False

    def oldest() -> tuple[Array, Totals]:
        number, work = pending[0]
        caller.serve_until(work, lambda: number in steps and report(number, steps.pop(number)))
        return pending.popleft()[1].result()

    with ThreadPoolExecutor(count, "ered-onnx-tile") as pool:
        try:
            for number, tile in enumerate(tiles):
                pending.append((number, pool.submit(solve, tile, shared, partial(watch, number))))
                if len(pending) > count + 1:
                    yield oldest()
            while pending:
                yield oldest()
        finally:
            ended.set()
            for work in [work for _, work in pending if not work.cancel()]:
                caller.serve_until(work, refusing=True)
