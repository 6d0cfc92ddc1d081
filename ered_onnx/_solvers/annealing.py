"""The stages of `fast` for a problem that no schedule was fitted to."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ered_onnx._physics.linear import ProximalData
from ered_onnx._solvers.fast import fast
from ered_onnx._solvers.schedule import LEAST_NOISE, Stage
from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import Transform

LEVELS = 8


def stages(noise: float, squared_norm: float = 1.0, count: int | None = None) -> list[Stage]:
    """Return `count` stages for any operator, whose σ falls geometrically as in DPIR.

    `noise` is a standard deviation in the observation's units, and `squared_norm` is ‖A‖².
    """
    level = max(noise / math.sqrt(squared_norm), LEAST_NOISE)
    # From searches with FFDNet on inpainting, demosaicing and deblurring.
    first, last = math.hypot(1.5 * level, 26 / 255), math.hypot(1.2 * level, 2.5 / 255)
    sigmas = np.geomspace(last, first, count or LEVELS)[::-1].tolist()
    return [
        Stage(sigma, 0.75 * squared_norm * (level / sigma) ** 2, memory=0.75) for sigma in sigmas
    ]


def until_settled(
    data: ProximalData,
    denoise: Denoise,
    transform: Transform,
    levels: Sequence[Stage],
    rng: np.random.Generator,
    tolerance: float,
    most: int,
) -> Iterator[Array]:
    """Run `fast`, repeating each of the `levels` while the iterates drift, for `most` calls.

    The drift is the part of a change that goes on in the direction of the change before it, which
    leaves out the jitter of the random transformations. It has ended below `tolerance` times σ.
    """
    drift, calls = 0.0, 0

    def repeated() -> Iterator[Stage]:
        for number, stage in enumerate(levels, 1):
            yield stage
            # Each level has its share of the calls, and passes on what it does not need.
            while drift > tolerance * stage.sigma and calls < most * number // len(levels):
                yield stage

    previous = change = None
    for x in fast(data, denoise, transform, repeated(), rng):
        latest, calls = None if previous is None else x - previous, calls + 1
        if latest is not None and change is not None:
            drift = math.sqrt(max(float(np.mean(latest * change)), 0))
        previous, change = x, latest
        yield x
