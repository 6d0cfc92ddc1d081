"""Whether int8 is worth using on this processor."""

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module

import numpy as np

from ered_onnx import __version__
from ered_onnx._engine import contract, runtime
from ered_onnx._engine.cache import cache_folder
from ered_onnx._engine.session import Session
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx.errors import EredError

#: int8 rounds, so it must be this many times as fast. Dot-product instructions give 2 to 3, and
#: AVX2 about 1, so a busy machine reaches the same verdict as an idle one.
_LEAST_GAIN = 1.5
#: The most that int8 may differ, rms, as a share of the least σ at which it is used.
_MOST_ERROR = 0.25
_SIDE, _TURNS = 96, 5  # of the trial's image, and the calls of each form that are timed


@cache
def _features() -> list[str]:
    found = getattr(import_module("numpy._core._multiarray_umath"), "__cpu_features__", {})
    return sorted(name for name, present in found.items() if present)


def has_vnni() -> bool:
    """Whether it has AVX-512's int8 dot products, which are exact and fast, and need no trial."""
    return "AVX512VNNI" in _features()


def trial(channels: int, sigma: float, exact: Session, quantised: Session) -> bool:
    """Whether a model's int8 form is both right and faster. The sessions have one thread each.

    Without dot-product instructions, x86 adds products in 16 bits, which bright areas overflow.
    """
    ramp, rng = np.linspace(0, 1, _SIDE), np.random.default_rng(0)
    image = (ramp[:, None] + ramp) / 2 + rng.normal(0, sigma, (1, channels, _SIDE, _SIDE))
    feeds = {contract.IMAGE: image.astype(np.float32), contract.SIGMA: np.full(1, sigma, "f4")}
    if not np.mean((quantised.run(feeds) - exact.run(feeds)) ** 2) <= (_MOST_ERROR * sigma) ** 2:
        return False

    def seconds(session: Session) -> float:
        began = time.perf_counter()
        session.run(feeds)
        return time.perf_counter() - began

    slow, fast = np.min([(seconds(exact), seconds(quantised)) for _ in range(_TURNS)], 0)
    return bool(slow > _LEAST_GAIN * fast)


def int8_pays(digest: str, channels: int, sigma: float, *forms: Callable[[], Session]) -> bool:
    """The verdict of `trial` on the sessions that `forms` open. It is kept, so that runs agree."""
    key = repr((digest, __version__, runtime.VERSION, _features()))
    path = cache_folder("trials") / hashlib.sha256(key.encode()).hexdigest()[:24]
    with suppress(OSError):
        return path.read_bytes() == b"int8"
    verdict = trial(channels, sigma, *(form() for form in forms))
    with suppress(EredError):  # without a cache, each start pays again
        write_bytes(path, b"int8" if verdict else b"float")
    return verdict
