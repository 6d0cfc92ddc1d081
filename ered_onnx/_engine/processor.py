"""Whether int8 is worth using on this processor."""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module

import numpy as np

from ered_onnx._engine import contract, verdicts
from ered_onnx._engine.session import Session

#: int8 rounds, so it must be this many times as fast. Dot-product instructions give 2 to 3, and
#: AVX2 about 1, so a busy machine reaches the same verdict as an idle one.
_LEAST_GAIN = 1.5
#: The most that int8 may differ, rms, as a share of the least σ at which it is used.
_MOST_ERROR = 0.25
_SIDE = 96  # of the trial's image


@cache
def features() -> list[str]:
    """The processor's instruction sets, as NumPy names them."""
    found = getattr(import_module("numpy._core._multiarray_umath"), "__cpu_features__", {})
    return sorted(name for name, present in found.items() if present)


def has_vnni() -> bool:
    """Whether it has AVX-512's int8 dot products, which are exact and fast, and need no trial."""
    return "AVX512VNNI" in features()


def trial(channels: int, sigma: float, exact: Session, quantised: Session) -> bool:
    """Whether a model's int8 form is both right and faster. The sessions have one thread each.

    Without dot-product instructions, x86 adds products in 16 bits, which bright areas overflow.
    """
    ramp, rng = np.linspace(0, 1, _SIDE), np.random.default_rng(0)
    image = (ramp[:, None] + ramp) / 2 + rng.normal(0, sigma, (1, channels, _SIDE, _SIDE))
    feeds = {contract.IMAGE: image.astype(np.float32), contract.SIGMA: np.full(1, sigma, "f4")}
    if not np.mean((quantised.run(feeds) - exact.run(feeds)) ** 2) <= (_MOST_ERROR * sigma) ** 2:
        return False
    return verdicts.speedup(partial(exact.run, feeds), partial(quantised.run, feeds)) > _LEAST_GAIN


def int8_pays(digest: str, channels: int, sigma: float, *forms: Callable[[], Session]) -> bool:
    """The verdict of `trial` on the sessions that `forms` open. It is kept, so that runs agree."""
    question = ("int8", digest, features())
    return verdicts.kept(question, lambda: trial(channels, sigma, *(form() for form in forms)))
