"""`estimate_kernel`, on arrays."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._pipeline.arrays import ArrayPage
from ered_onnx._records.settings import Settings
from ered_onnx._tasks.optical.calibration import calibrate
from ered_onnx._tasks.optical.deblur import estimated_kernel
from ered_onnx._types import Array


def estimate_kernel(
    observation: ArrayLike,
    *,
    kernel_size: int | None = None,
    black: float | None = None,
    white: float | None = None,
) -> Array:
    """The PSF of a blurred H×W or H×W×3 array: the one that `restore` takes when given none.

    It has odd sides, of at most `kernel_size`, and sum 1. It is `[[1.0]]` where the image is
    sharp or no single PSF fits. What `restore` would put in a note comes as a `UserWarning`.
    """
    settings = Settings(task="deblur", kernel_size=kernel_size, black=black, white=white)
    page = ArrayPage.of(observation, False, "the observation")
    (calibration,) = calibrate([page.observation()], settings)
    found = estimated_kernel(calibration.observation, settings.kernel_size)
    for note in found.notes:
        warnings.warn(note, stacklevel=2)
    return np.array(found.kernel)
