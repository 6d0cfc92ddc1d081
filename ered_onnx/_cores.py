"""How many threads can really run at once, and how many of them a thread may use."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from pathlib import Path, PurePosixPath
from typing import TypeVar

_S = TypeVar("_S")
_T = TypeVar("_T")
# What holds a group's quota and its period, in cgroups of version 2 and of version 1.
_UNIFIED, _SEPARATE = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
_THREAD = threading.local()
_BUSY: list[None] = []  # an entry for each tile that is being solved


def _quotas(root: Path) -> Iterator[float]:
    """Yield the CPU quota, in cores, of this process's control group and of each above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "cpu" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / ("cpu" if controllers else "")
        # A container may see the host's name for its group, and have that group mounted on top.
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such group, or "max"
                files = (mount / folder / name for name in (_SEPARATE if controllers else _UNIFIED))
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                if quota > 0 and period > 0:
                    yield quota / period


def usable_cores(root: Path = Path("/")) -> int:
    """The machine's logical cores, within the affinity mask and a container's CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *map(math.ceil, _quotas(root))])


def take_one_core() -> None:
    """Mark this thread as one of a pool that keeps the cores busy."""
    _THREAD.cores = 1


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Count this thread among those that divide the process's cores between them."""
    _BUSY.append(None)
    try:
        yield
    finally:
        _BUSY.pop()


def cores_are_shared() -> bool:
    return len(_BUSY) > 1


def own_cores() -> int:
    """How many threads this one may spread its work over, at this moment."""
    if not hasattr(_THREAD, "cores"):
        _THREAD.cores = usable_cores()
    return max(int(_THREAD.cores) // max(len(_BUSY), 1), 1)


def side_by_side(work: Callable[[_S], _T], parts: Sequence[_S]) -> list[_T]:
    """Apply `work` to each part on this thread's cores, with its handling of NumPy's errors."""
    if len(parts) < 2 or own_cores() == 1:
        return [work(part) for part in parts]
    from concurrent.futures import ThreadPoolExecutor

    # One more than the cores, or a third colour would run alone.
    with ThreadPoolExecutor(own_cores() + 1, "ered-onnx-part", take_one_core) as pool:
        started = [pool.submit(copy_context().run, work, part) for part in parts]
        return [future.result() for future in started]


def one_ahead(work: Callable[[int], _T], places: Sequence[int]) -> Iterator[_T]:
    """Yield `work` of each place, while another core already makes the next."""
    if len(places) < 3 or own_cores() == 1:
        yield from map(work, places)
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1, "ered-onnx-reader") as pool:
        coming = pool.submit(work, places[0])
        for place in places[1:]:
            result = coming.result()
            coming = pool.submit(work, place)
            yield result
        yield coming.result()
