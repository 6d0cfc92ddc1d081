"""Closes connections that wait too long for their client, or of which there are too many.

uvicorn times nothing until a request's headers are whole, and at its own bound on connections it
turns away the newcomer, which may be the health check.
"""

import asyncio
import sys
from contextlib import suppress
from functools import partial
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

from ered_onnx._serve.limits import Limits

#: Connections that are accepted before any is counted. Some four such batches can be under way.
ACCEPTED_AT_ONCE = 8
_SPARE_FILES = 4 * ACCEPTED_AT_ONCE + 32  # for those batches, and for Python's own


def _connections_allowed(limits: Limits) -> int:
    """Raise the limit on open files as far as needed, and return the connections that fit in it."""
    if sys.platform == "win32":
        return limits.max_connections
    import resource

    # A connection may also hold a file, and a worker has its pipes.
    others = _SPARE_FILES + 5 * limits.workers + 2 * limits.queue
    needed = others + 2 * limits.max_connections
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < needed:  # no limit is -1 on Linux
        with suppress(OSError, ValueError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(needed, hard) if hard > 0 else needed, hard)
            )
        soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return min(limits.max_connections, max((soft - others) // 2, soft // 8))
    return limits.max_connections


class _Connection(H11Protocol):
    """uvicorn's HTTP connection, with a timer that runs while the next move is the client's.

    That is before a request's headers are whole, and while a response cannot be written. The
    body of a request is timed where it is read.
    """

    def __init__(
        self, peers: set["_Connection"], most: int, seconds: float, **uvicorns: Any
    ) -> None:
        super().__init__(**uvicorns)
        self._peers, self._most, self._seconds = peers, most, seconds
        self._timer: asyncio.TimerHandle | None = None
        self._waiting_since = 0.0

    @property
    def _between_requests(self) -> bool:
        return self.cycle is None or self.cycle.response_complete

    @property
    def _queued(self) -> bool:
        """Whether it has a request that is still to be answered. The queue bounds such ones."""
        return not (self._between_requests or self.cycle.response_started)

    @property
    def _downloading(self) -> bool:
        sending = not (self._between_requests or self.cycle.more_body)
        return sending or self.transport.get_write_buffer_size() > 0

    def _start_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._waiting_since = self.loop.time()
        if self in self._peers:
            self._timer = self.loop.call_later(self._seconds, self._drop_if_stalled)

    def _drop_if_stalled(self) -> None:
        if self._between_requests or self.flow.write_paused:
            self._drop()

    def _drop(self) -> None:
        self._peers.discard(self)
        self.transport.abort()

    def _make_room(self) -> None:
        """Past the bound, drop the connection that has waited longest, sparing downloads."""
        if len(self._peers) < self._most:
            return
        waiting = [peer for peer in self._peers if not peer._queued]
        if len(waiting) >= self._most:
            min(waiting, key=lambda peer: (peer._downloading, peer._waiting_since))._drop()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._make_room()
        self._peers.add(self)
        self._start_timer()

    def connection_lost(self, exc: Exception | None) -> None:
        self._peers.discard(self)
        if self._timer:
            self._timer.cancel()
        super().connection_lost(exc)

    def on_response_complete(self) -> None:
        self._start_timer()
        super().on_response_complete()

    def pause_writing(self) -> None:
        self._start_timer()
        super().pause_writing()


def bounded_protocol(limits: Limits) -> Any:
    """The `http` of uvicorn's configuration, which makes one server's connections."""
    return partial(_Connection, set(), _connections_allowed(limits), limits.upload_timeout)
