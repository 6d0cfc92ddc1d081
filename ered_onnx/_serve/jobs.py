"""The bounded queue of restorations, the workers that empty it, and the results that wait."""

import asyncio
import math
import os
import secrets
import shutil
import time
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ered_onnx._serve.limits import Limits, Refusal
from ered_onnx._serve.metrics import Metrics
from ered_onnx._serve.orders import ALONE, SHARING, STOP, Order, Setup
from ered_onnx._serve.process import WorkerProcess

_STOPPING_SECONDS = 2  # after which a worker that has not reached a step is killed
_RESTART_SECONDS = 5  # between attempts to start a worker
_COLLECTING_SECONDS = 5  # for which a server that is shutting down still offers its results
_RECORD_BYTES = 100_000  # a job counts as at least this, which bounds their number


async def first_of(*awaitables: Awaitable[Any], timeout: float | None = None) -> None:
    """Wait until one is done, and cancel the others."""
    tasks = [asyncio.ensure_future(awaitable) for awaitable in awaitables]
    try:
        await asyncio.wait(tasks, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()


def _keep_private(folder: Path) -> None:
    """Make the server's temporary folder again if a cleaner has deleted it, for this user alone."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    user = os.geteuid() if hasattr(os, "geteuid") else 0  # on Windows every file's owner is 0
    if folder.is_symlink() or folder.stat().st_uid != user:
        raise Refusal(507, "the server's temporary folder was replaced: restart the server")
    folder.chmod(0o700)


@dataclass(eq=False)
class Job:
    """A request, from the first byte of its upload until its files are removed."""

    id: str
    folder: Path
    order: Order = field(init=False)
    state: Literal["queued", "running", "done", "failed"] = "queued"
    progress: float = 0
    #: The worker's answer, once the job is done, or else why it failed.
    answer: dict[str, Any] = field(default_factory=dict)
    refusal: Refusal | None = None
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    discarded: asyncio.Event = field(default_factory=asyncio.Event)
    expiry: asyncio.TimerHandle | None = None
    collected: bool = False
    queued_at: float = 0
    #: How many need its folder: its client until it is discarded, a worker, and each download.
    holders: int = 1
    bytes: int = 0


class Jobs:
    """Admits, runs and keeps the server's jobs. All of it runs in the event loop's thread."""

    def __init__(self, limits: Limits, setup: Setup) -> None:
        self._limits, self._setup, self.metrics = limits, setup, Metrics()
        self._by_id: dict[str, Job] = {}
        self._unfinished: set[Job] = set()
        self._waiting: list[Job] = []
        self._arrival = asyncio.Event()
        self._workers: dict[int, WorkerProcess] = {}
        self._at_work: set[WorkerProcess] = set()
        self._kept_bytes, self._usual_seconds = 0, 1.0
        self.stopping = False
        self.metrics.waiting.set_function(lambda: len(self._waiting))
        self.metrics.running.set_function(lambda: len(self._running()))
        self.metrics.workers.set_function(lambda: len(self.devices()))
        self.metrics.kept_bytes.set_function(lambda: self._kept_bytes)

    def devices(self) -> list[str]:
        """The device of each worker that has loaded its model."""
        return [worker.device for worker in self._workers.values() if worker.alive]

    def _running(self) -> list[Job]:
        return [job for job in self._unfinished if job.state == "running"]

    def _busy(self, status: int, line: str) -> Refusal:
        return Refusal(status, line, min(math.ceil(self._usual_seconds / self._limits.workers), 60))

    def check_open(self) -> None:
        if self.stopping:
            raise self._busy(503, "the server is shutting down")

    def admit(self, kept: bool) -> Job:
        """Take a place in the queue before the upload is read. `kept`: the result will wait."""
        self.check_open()
        if len(self._unfinished) >= self._limits.workers + self._limits.queue:
            raise self._busy(429, "the server's queue is full")
        if kept and self._kept_bytes >= self._limits.keep_bytes:
            raise self._busy(503, "the server has no room for more results: delete finished jobs")
        name = secrets.token_hex(16)
        job = Job(name, self._setup.root / name)
        _keep_private(self._setup.root)
        job.folder.mkdir(0o700)
        self._unfinished.add(job)
        self._by_id[name] = job
        return job

    def submit(self, job: Job, order: Order) -> None:
        self.check_open()
        job.order, job.queued_at = order, time.monotonic()
        self._waiting.append(job)
        self._arrival.set()

    def find(self, name: str) -> Job:
        if name not in self._by_id:
            raise Refusal(404, "there is no such job: it may have expired or been deleted")
        return self._by_id[name]

    def ahead_of(self, job: Job) -> int | None:
        """How many waiting jobs go first, or None if it is not waiting."""
        return self._waiting.index(job) if job in self._waiting else None

    def discard(self, job: Job) -> None:
        """Cancel the job if it is unfinished, and remove its files once nothing uses them."""
        if self._by_id.pop(job.id, None) is None:
            return
        job.discarded.set()
        if job.expiry:
            job.expiry.cancel()
        if job in self._waiting:
            self._end(job, Refusal(410, "the job was cancelled"))
        elif job.state == "queued":  # its upload failed
            self._unfinished.discard(job)
        self.release(job)

    def release(self, job: Job) -> None:
        job.holders -= 1
        if not job.holders:
            shutil.rmtree(job.folder, ignore_errors=True)
            self._kept_bytes -= job.bytes

    def _end(self, job: Job, refusal: Refusal | None) -> None:
        job.state, job.refusal = "failed" if refusal else "done", refusal
        self._unfinished.discard(job)
        if job in self._waiting:
            self._waiting.remove(job)
        outcome = "cancelled" if job.discarded.is_set() else job.state
        self.metrics.restorations.labels(job.order.query.settings.task, outcome).inc()
        if job.order.kept and not job.discarded.is_set():
            sizes = (path.stat().st_size for path in job.folder.rglob("*"))
            job.bytes = max(sum(sizes), _RECORD_BYTES)
            self._kept_bytes += job.bytes
            loop = asyncio.get_running_loop()
            job.expiry = loop.call_later(self._limits.keep_seconds, self.discard, job)
        job.ended.set()

    def _refuse_waiting(self, line: str) -> None:
        for job in list(self._waiting):
            self._end(job, self._busy(503, line))

    async def start_worker(self, slot: int) -> None:
        self._workers[slot] = await WorkerProcess.start(self._setup)
        self.metrics.worker_starts.inc()

    async def work(self, slot: int) -> None:
        """Feed the worker in this slot, and replace it whenever it dies, until cancelled."""
        while True:
            worker = self._workers[slot]
            if not worker.alive and not self.stopping:
                try:
                    await self.start_worker(slot)
                except (Refusal, OSError) as error:
                    if not self.devices():
                        self._refuse_waiting(f"no worker can start: {error}")
                    await asyncio.sleep(_RESTART_SECONDS)
            elif self._waiting:
                self._share_cores(self._at_work | {worker})
                await self._run(self._waiting.pop(0), worker)
                self._share_cores(self._at_work - {worker})
            else:
                self._arrival.clear()
                await first_of(self._arrival.wait(), *([worker.wait()] if worker.alive else []))

    def _share_cores(self, at_work: set[WorkerProcess]) -> None:
        """Tell each busy worker whether it may take every core, or must share them."""
        self._at_work = at_work
        for worker in at_work:
            worker.send(SHARING if len(at_work) > 1 else ALONE)

    async def _run(self, job: Job, worker: WorkerProcess) -> None:
        job.state, began = "running", time.monotonic()
        job.holders += 1
        self.metrics.wait_seconds.observe(began - job.queued_at)
        worker.send(job.order)
        answer = asyncio.create_task(worker.answer(lambda done: setattr(job, "progress", done)))
        seconds, refusal = self._limits.max_seconds, None
        await first_of(asyncio.wait([answer]), job.discarded.wait(), timeout=seconds)
        if not answer.done():
            refusal = Refusal(504, f"it took longer than the server's limit of {seconds:g} s")
            worker.send(STOP)
            if not (await asyncio.wait([answer], timeout=_STOPPING_SECONDS))[0]:
                await worker.kill()
        try:
            job.answer, job.progress, refusal = await answer, 1, None
        except Refusal as error:
            refusal = refusal or error
        else:
            seconds = time.monotonic() - began
            self._usual_seconds += (seconds - self._usual_seconds) / 4
            self.metrics.work_seconds.labels(job.order.query.settings.task).observe(seconds)
        self._end(job, refusal)
        self.release(job)

    async def drain(self) -> None:
        """Take no more work, finish what is running, and give its clients time to collect it."""
        self.stopping = True
        self._refuse_waiting("the server is shutting down")
        running = self._running()
        for job in running:
            await job.ended.wait()
        with suppress(TimeoutError):
            async with asyncio.timeout(_COLLECTING_SECONDS):
                while any(j.expiry and not (j.collected or j.discarded.is_set()) for j in running):
                    await asyncio.sleep(0.05)

    async def close(self) -> None:
        """Kill the workers, and fail whatever is unfinished. Cancel `work` first."""
        self.stopping = True
        for worker in self._workers.values():
            await worker.kill()
        self._waiting += self._running()
        self._refuse_waiting("the server was told to stop at once")
