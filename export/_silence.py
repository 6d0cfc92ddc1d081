"""Keeping PyTorch's exporter from printing. Its failures reach the caller as exceptions."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from typing import Any

from ered_onnx._files.quiet import quietly

_LIBRARIES = ("torch", "onnxscript", "onnx_ir")
_LOCK = threading.RLock()  # the exporter keeps its state in globals


class _OtherThreadsOnly:
    """A stream that drops what the thread that made it writes."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.muted: int | None = threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self.muted else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop PyTorch's warnings, logs and printed graphs, and let one thread at a time use it."""
    stream: Any = _OtherThreadsOnly(sys.stderr)
    with _LOCK, quietly(), redirect_stderr(stream), ExitStack() as undo:
        # A logger that is first imported in here keeps the stream, and must work afterwards.
        undo.callback(setattr, stream, "muted", None)
        for name in {*_LIBRARIES, *logging.root.manager.loggerDict}:
            if name.partition(".")[0] in _LIBRARIES:
                logger = logging.getLogger(name)
                if logger.level or name in _LIBRARIES:
                    undo.callback(logger.setLevel, logger.level)
                    logger.setLevel(logging.CRITICAL)
        yield
