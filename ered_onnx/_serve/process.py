"""The server's handle on a worker process. Orders go to it pickled, and it answers in JSON lines.

A process, unlike a thread, can be stopped in the middle of a long estimate, and a decoder that
crashes or runs out of memory takes only its own request with it.
"""

import asyncio
import json
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from ered_onnx._serve.limits import Refusal
from ered_onnx._serve.orders import Order, Setup

_LONGEST_LINE = 1 << 28  # a report has an entry for each page


class WorkerProcess:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process
        #: Where its denoiser runs, such as "cpu".
        self.device = ""

    @classmethod
    async def start(cls, setup: Setup) -> Self:
        """Start a worker, and wait until its model is loaded. Raises Refusal if it cannot be."""
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", f"{__package__}.worker"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            limit=_LONGEST_LINE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            process_group=0,  # so that Ctrl-C at the terminal reaches only the server
        )
        worker = cls(process)
        try:
            worker.send(setup)
            worker.device = (await worker.answer(lambda progress: None))["device"]
        except BaseException:
            await worker.kill()
            raise
        return worker

    def send(self, message: Setup | Order | str) -> None:
        assert self._process.stdin
        # Protocol 5 keeps a kernel read-only, which marks it as already checked.
        self._process.stdin.write(pickle.dumps(message, protocol=5))

    async def answer(self, advance_to: Callable[[float], None]) -> dict[str, Any]:
        """The worker's last word on what it was sent. A failure is raised as a Refusal."""
        assert self._process.stdout
        while (line := await self._process.stdout.readline()).endswith(b"\n"):
            message = json.loads(line)
            if "status" in message:
                raise Refusal(message["status"], message["line"])
            if "progress" not in message:
                return dict(message)
            advance_to(message["progress"])
        status = await self.wait()
        raise Refusal(500, f"the worker died with status {status}, perhaps for lack of memory")

    @property
    def alive(self) -> bool:
        return self._process.returncode is None

    async def wait(self) -> int:
        return await self._process.wait()

    async def kill(self) -> None:
        with suppress(ProcessLookupError):
            self._process.kill()
        await self.wait()
