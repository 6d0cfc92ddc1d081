"""Solving several tiles at once on the host, so that the device always has one to denoise."""

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from copy import copy
from queue import SimpleQueue
from threading import Event

import numpy as np

from ered_onnx._cores import take_one_core, usable_cores
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._pipeline.tile import solve
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Totals
from ered_onnx._solvers.equivariant import EquivariantDenoiser
from ered_onnx._tasks.prior import innermost
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError

_USUAL_MOST, _MOST = 8, 256  # each thread holds a tile, of up to 0.4 GiB


def thread_count(asked: int | None, denoiser: Denoise) -> int:
    """A model on the CPU takes every core itself. With any other, the cores are the host's."""
    if asked is None:
        inner = innermost(denoiser)[0]
        on_cpu = isinstance(inner, Denoiser) and inner.device == "cpu"
        return 1 if on_cpu else min(usable_cores(), _USUAL_MOST)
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

    def serve_until(self, work: Future[tuple[Array, Totals]], refusing: bool = False) -> None:
        work.add_done_callback(lambda _: self._requests.put(None))
        while not work.done():
            if not (request := self._requests.get()):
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
    tiles: Iterable[Tile], denoiser: Denoise, count: int
) -> Generator[tuple[Array, Totals]]:
    """The results in order. Each is what one thread would give."""
    caller, ended = _Caller(innermost(denoiser)[0]), Event()
    shared = _through(caller, denoiser)
    pending: deque[Future[tuple[Array, Totals]]] = deque()

    def watch(*step: object) -> bool:
        if ended.is_set():
            raise CancelledError
        return False

    def oldest() -> tuple[Array, Totals]:
        caller.serve_until(pending[0])
        return pending.popleft().result()

    with ThreadPoolExecutor(count, "ered-onnx-tile", take_one_core) as pool:
        try:
            for tile in tiles:
                pending.append(pool.submit(solve, tile, shared, watch))
                if len(pending) > count + 1:
                    yield oldest()
            while pending:
                yield oldest()
        finally:
            ended.set()
            for work in [work for work in pending if not work.cancel()]:
                caller.serve_until(work, refusing=True)
