"""Timing two ways of making a call, and keeping the verdict so that runs agree."""

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ered_onnx import __version__
from ered_onnx._engine import runtime
from ered_onnx._engine.cache import cache_folder
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx.errors import EredError

_TURNS = 5


def speedup(usual: Callable[[], object], other: Callable[[], object]) -> float:
    """How many times as fast `other` is. They take turns, and the best time of each counts."""

    def seconds(call: Callable[[], object]) -> float:
        began = time.perf_counter()
        call()
        return time.perf_counter() - began

    before, after = np.min([(seconds(usual), seconds(other)) for _ in range(_TURNS)], 0)
    return float(before / after)


def kept(question: tuple[object, ...], decide: Callable[[], bool]) -> bool:
    """The answer of `decide`, which is called only if the cache has none to this question."""
    key = repr((*question, __version__, runtime.VERSION))
    path = cache_folder("trials") / hashlib.sha256(key.encode()).hexdigest()[:24]
    with suppress(OSError):
        return path.read_bytes() == b"yes"
    verdict = decide()
    with suppress(EredError):  # without a cache, each start pays again
        write_bytes(path, b"yes" if verdict else b"no")
    return verdict
