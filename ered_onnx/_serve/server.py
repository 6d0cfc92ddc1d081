"""The service's life: listening, starting the workers, and shutting down on a signal."""

import asyncio
import pickle
import signal
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import click
import uvicorn

from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._files.disk.copies import private_folder
from ered_onnx._serve.app import create_app
from ered_onnx._serve.connections import ACCEPTED_AT_ONCE, bounded_protocol
from ered_onnx._serve.guards import Access
from ered_onnx._serve.jobs import Jobs, first_of
from ered_onnx._serve.limits import Limits, Refusal
from ered_onnx._serve.orders import Setup
from ered_onnx.errors import EredError

_SENDING_SECONDS = 30  # for which a server that is shutting down waits for slow downloads


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals alone. uvicorn would stop listening before running jobs are collected."""
        yield

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        """Start listening, with a backlog that is longer than what asyncio accepts at once."""
        await super().startup(sockets)
        for listener in sockets or ():
            listener.listen(socket.SOMAXCONN)


@contextmanager
def _signals(first: asyncio.Event, second: asyncio.Event) -> Iterator[None]:
    """Sets an event for each of the first two signals that ask the process to end."""
    loop = asyncio.get_running_loop()

    def handle(*details: object) -> None:
        loop.call_soon_threadsafe(lambda: (second if first.is_set() else first).set())

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://{f'[{host}]' if ':' in host else host}:{port}/"


async def _run(
    server: _Server, listener: socket.socket, jobs: Jobs, workers: int, say: Callable[[str], None]
) -> None:
    stop, stop_now, url = asyncio.Event(), asyncio.Event(), _url(listener)

    async def work() -> None:
        # One after another, so that they do not all fill the cache of prepared models at once.
        for slot in range(workers):
            await jobs.start_worker(slot)
        say(f"serving on {url} (device: {jobs.devices()[0]}); Ctrl-C stops it")
        await asyncio.gather(*map(jobs.work, range(workers)))

    with _signals(stop, stop_now):
        listening = asyncio.create_task(server.serve([listener]))
        working = asyncio.create_task(work())
        await first_of(stop.wait(), asyncio.wait([listening]), asyncio.wait([working]))
        if stop.is_set():
            say("finishing what is running; a second signal stops at once")
            await first_of(jobs.drain(), stop_now.wait())
        working.cancel()
        await asyncio.wait([working])
        await jobs.close()
        server.should_exit = True
        await first_of(asyncio.wait([listening]), stop_now.wait())
        await asyncio.wait([listening], timeout=1)  # long enough to tell clients why
    for task in (working, listening):
        if task.done() and not task.cancelled():
            task.result()


def serve(
    access: Access,
    limits: Limits,
    denoiser: Denoiser,
    host_threads: int | None,
    options: Sequence[click.Parameter],
    say: Callable[[str], None],
) -> None:
    """Run the service until SIGINT or SIGTERM. `options` are those of the `restore` command."""
    # No reader follows a file in this folder to another file or address.
    with private_folder(label="serve-") as root, access.listen() as listener:
        setup = Setup(pickle.dumps(denoiser), host_threads, limits.max_pixels, root)
        jobs = Jobs(limits, setup)
        config = uvicorn.Config(
            create_app(jobs, limits, access, options),
            http=bounded_protocol(limits),
            backlog=ACCEPTED_AT_ONCE,
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_graceful_shutdown=_SENDING_SECONDS,
        )
        try:
            asyncio.run(_run(_Server(config), listener, jobs, limits.workers, say))
        except Refusal as refusal:  # a worker could not start
            raise EredError(refusal.line) from None
