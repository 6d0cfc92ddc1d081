"""Taking a result's rows as they come, and encoding them in another thread."""

import queue
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ered_onnx._files.output.samples import STRIP_SAMPLES
from ered_onnx._types import Array
from ered_onnx.errors import OutputError

_QUEUE_LENGTH = 8  # strips


class _AbandonedError(Exception):
    """Unwinds the encoder when no more rows will come."""


class Writer:
    """Takes full-width strips of floats, top to bottom and page after page, for `encode`."""

    def __init__(
        self, shapes: list[tuple[int, ...]], encode: Callable[[Iterator[Array]], None]
    ) -> None:
        self._shapes, self._page, self._top = shapes, 0, 0
        self._queue: queue.Queue[Array | None] = queue.Queue(_QUEUE_LENGTH)
        self._error: BaseException | None = None
        self._abandoned = self._ended = False
        self._thread = threading.Thread(target=self._run, args=[encode], daemon=True)
        self._thread.start()

    def write(self, strip: Array) -> None:
        if not len(strip):
            return
        if self._page == len(self._shapes):
            raise OutputError("the result has more rows or pages than its input")
        height, *row = shape = self._shapes[self._page]
        if list(strip.shape[1:]) != row or self._top + len(strip) > height:
            raise OutputError(f"a strip of shape {strip.shape} does not fit a page of {shape}")
        step = max(1, STRIP_SAMPLES // strip[0].size)
        for start in range(0, len(strip), step):
            if self._error:
                raise self._error
            self._queue.put(np.atleast_3d(strip[start : start + step]).copy())
        self._top += len(strip)
        if self._top == height:
            self._page, self._top = self._page + 1, 0

    def finish(self) -> None:
        """Wait until everything is encoded."""
        if self._page < len(self._shapes) and not self._error:
            height = self._shapes[self._page][0]
            raise OutputError(
                f"page {self._page + 1} of the result has {self._top} rows of {height}"
            )
        self._queue.put(None)
        self._thread.join()
        if self._error:
            raise self._error

    def close(self) -> None:
        """Stop the encoder, if it has not finished."""
        self._abandoned = True
        if self._thread.is_alive():
            self._queue.put(None)
            self._thread.join()

    def _pieces(self) -> Iterator[Array]:
        while (piece := self._take()) is not None and not self._abandoned:
            yield piece
        raise _AbandonedError

    def _take(self) -> Array | None:
        piece = self._queue.get()
        self._ended = piece is None
        return piece

    def _run(self, encode: Callable[[Iterator[Array]], None]) -> None:
        try:
            encode(self._pieces())
        except BaseException as error:
            self._error = error
        # Drain the queue, so that `write` does not block.
        while not self._ended:
            self._take()
