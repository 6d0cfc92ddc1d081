"""Silencing image libraries' warnings in this thread, without affecting the host program.

`warnings.catch_warnings` swaps the filters of the whole process, and threads swap them back in
the wrong order. The filters here match only in a thread that is inside `quietly`, and they are
taken out again when the last such thread leaves.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

# These have no handler, so that Python would print what they log.
_LOGGERS = ("tifffile", "imagecodecs", "PIL.TiffImagePlugin")


class _ThisThread(threading.local):
    """Takes the place of a warnings filter's regular expression, and matches per thread."""

    pattern = "(?!)"
    # Built-in functions, so that no other thread runs while Python walks through its filters.
    match: Callable[[str], bool] = frozenset[str]().__contains__

    def filter(self, record: logging.LogRecord) -> bool:
        return not self.match("")


_thread = _ThisThread()
_FILTER: Any = ("ignore", _thread, Warning, None, 0)
_lock = threading.Lock()
_removals = ExitStack()
_inside = 0


def _remove(filters: Any) -> None:
    with suppress(ValueError):
        filters.remove(_FILTER)


def _install() -> None:
    filters: Any = warnings.filters
    if filters[:1] != [_FILTER]:
        filters.insert(0, _FILTER)
        _removals.callback(_remove, filters)
        # The host may have copied the list in the meantime.
        _removals.callback(lambda: _remove(warnings.filters))
    for logger in map(logging.getLogger, _LOGGERS):
        if _thread not in logger.filters:
            logger.addFilter(_thread)
            _removals.callback(logger.removeFilter, _thread)


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore warnings and decoders' logs, which concern odd metadata rather than the pixels."""
    global _inside
    with _lock:
        _inside += 1
        _install()
    before, _thread.match = _thread.match, "".__le__  # true of every text
    try:
        yield
    finally:
        _thread.match = before
        with _lock:
            _inside -= 1
            if not _inside:
                _removals.close()
