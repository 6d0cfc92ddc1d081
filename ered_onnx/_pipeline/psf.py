"""`estimate_kernel`, on arrays."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._pipeline.arrays import ArrayPage
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._tasks.optical.calibration import calibrate
from ered_onnx._tasks.optical.deblur import estimated_kernel, overlays_of
from ered_onnx._tasks.optical.points import with_psf_of_points
from ered_onnx._types import Array


def estimate_kernel(
    observation: ArrayLike,
    *,
    kernel_size: int | None = None,
    black: float | None = None,
    white: float | None = None,
) -> Array:
    """Estimate the PSF of a blurred image, as `restore` does when it is given none.

    It is one PSF for the whole image, even where `restore` would estimate a grid of them.

    Parameters
    ----------
    observation
        The blurred image, H×W or H×W×3.
    kernel_size
        The longest side that the PSF may have.
    black, white
        The values of black and white, where they are not to be inferred.

    Returns
    -------
    numpy.ndarray
        The PSF, with odd sides and sum 1. It is `[[1.0]]` where the image is best left as it is,
        and a `UserWarning` then gives the reason.

    Examples
    --------
    >>> import numpy as np, ered_onnx
    >>> tiles = np.kron(np.random.default_rng(0).random((10, 10)), np.ones((12, 12)))
    >>> blurred = ered_onnx.degrade(tiles, "deblur", kernel="disk:3", noise=1)
    >>> ered_onnx.estimate_kernel(blurred, kernel_size=9).shape
    (7, 7)
    """
    settings = Settings(task="deblur", kernel_size=kernel_size, black=black, white=white)
    page = ArrayPage.of(observation, False, "the observation")
    (calibration,) = calibrate([page.observation()], settings)
    if starry := with_psf_of_points(Plan(observation=calibration.observation, settings=settings)):
        return np.array(starry.settings.kernel)
    bars, captions = overlays_of(calibration.observation)
    image = replace(calibration.observation, overlays=bars + captions)
    found = estimated_kernel(image, settings.kernel_size, uniform=True)
    for note in found.notes:
        warnings.warn(note, stacklevel=2)
    return np.array(found.kernel)
