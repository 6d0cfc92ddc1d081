"""Solving tiles on a Dask cluster. Files are read and written here, so workers need none."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

from ered_onnx import __version__
from ered_onnx._extras import require
from ered_onnx._files.quiet import quietly
from ered_onnx._pipeline.tile import solve
from ered_onnx._types import Denoise
from ered_onnx.errors import DeviceError, EredError

_CONNECTING = 15  # seconds, for the scheduler to answer and again for a first worker to come
_WITHOUT_WORKERS = 120  # seconds for which a job outlives the last worker
_MORE_MEMORY = "start dask worker with a larger --memory-limit, or give a smaller --tile"


def _solve_pickled(version: str, pickled: bytes) -> Any:
    """Solve a pickled tile. Unpickled here, a model that cannot load fails only this task."""
    import cloudpickle

    if version != __version__:
        raise DeviceError(f"a worker has ered-onnx {__version__}, and this is {version}")
    solver, tile, denoiser = cloudpickle.loads(pickled)
    return solver(tile, denoiser)


class Cluster:
    """A Dask client that solves tiles, in order. Any number of threads may call it."""

    def __init__(self, address: str, denoiser: Denoise) -> None:
        require("distributed", "cluster", "--scheduler")
        from distributed import Client

        self._address, self._denoiser = address, denoiser
        try:
            self._client = Client(address, timeout=_CONNECTING, set_as_default=False)
        except (OSError, ValueError) as error:
            raise DeviceError(f"no Dask scheduler answers at {address}: {error}") from error
        try:
            self._wait_for_worker(_CONNECTING)
        except DeviceError:
            self._client.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.close()

    def _wait_for_worker(self, seconds: float) -> None:
        try:
            self._client.wait_for_workers(1, timeout=seconds)
        except TimeoutError as error:
            # Dask does not count a worker that it has paused for being near its memory limit.
            paused = f" that is not paused: {_MORE_MEMORY}" if self._client.nthreads() else ""
            raise DeviceError(f"the cluster at {self._address} has no worker{paused}") from error

    @property
    def width(self) -> int:
        """How many tasks keep every worker busy."""
        try:
            return sum(self._client.nthreads().values()) + 1
        except Exception as error:  # as in `_result`
            raise DeviceError(f"the cluster at {self._address} failed: {error!r}") from error

    def __call__(self, tiles: Iterable[Any], solver: Callable[..., Any] = solve) -> Iterator[Any]:
        """Yield `solver(tile, denoiser)` for each tile."""
        import cloudpickle

        pending: deque[Any] = deque()
        for tile in tiles:
            width, pickled = self.width, cloudpickle.dumps((solver, tile, self._denoiser))
            # Dask warns of large tasks. Ours hold their tiles: scattered data dies with its worker.
            with quietly():
                pending.append(
                    self._client.submit(_solve_pickled, __version__, pickled, pure=False)
                )
            while len(pending) > width:
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            while True:
                try:
                    return future.result(timeout=5)
                except TimeoutError:
                    self._wait_for_worker(_WITHOUT_WORKERS)
        except KilledWorker as error:
            raise DeviceError(
                f"each worker at {self._address} that took a tile died. If for lack of memory, "
                + _MORE_MEMORY
            ) from error
        except (EredError, MemoryError):
            raise
        except Exception as error:  # Dask's failures have no narrower common base
            cause = str(error).partition("\n")[0] or type(error).__name__
            raise DeviceError(f"the cluster at {self._address} failed: {cause}") from error
