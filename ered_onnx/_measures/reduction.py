"""Estimating how an image was made small: the blur before sampling, and the noise after it.

The estimate is ReductionNet's, whose card is `models/reduction-net.md`.
"""

from dataclasses import dataclass

import numpy as np

from ered_onnx._engine.estimators import shipped_session
from ered_onnx._measures.sample import varies
from ered_onnx._types import Array

MODEL = "reduction-net"
LEAST_SIDE = 32  # of a patch; less of an image misleads the model
LEAST_NOISE = 0.7 / 255  # of white: rounding, and a kernel that is never exact


@dataclass(frozen=True)
class Reduction:
    #: In pixels of the enlarged image, and off centre as `kernels.bicubic` is.
    kernel: Array
    #: The standard deviation of the noise, compression included, in the units of the patches.
    noise: float


def estimate_reduction(patches: Array, scale: int) -> Reduction | None:
    """Estimate the blur and noise of N×h×w[×3] finite patches. None if too small, or blank."""
    if min(patches.shape[1:3]) < LEAST_SIDE or not varies(patches).any():
        return None
    planes = np.moveaxis(patches.reshape(*patches.shape[:3], -1), 3, 1)
    feeds: dict[str, Array] = {"patches": planes.astype("f4"), "scale": np.array([scale], "i8")}
    kernel, (noise,) = shipped_session(MODEL).run_all(feeds)
    return Reduction(kernel / kernel.sum(dtype=np.float64), float(noise))
