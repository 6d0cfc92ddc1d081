"""`estimate_kernel`, on arrays."""

import warnings

from numpy.typing import ArrayLike

from ered_onnx._engine.denoiser import shared
from ered_onnx._physics.kernels import normalised
from ered_onnx._pipeline.arrays import ArrayPage
from ered_onnx._records.settings import Settings
from ered_onnx._tasks.optical import deblur
from ered_onnx._tasks.optical.pages import cases_of
from ered_onnx._tasks.optical.points import points_of
from ered_onnx._tasks.rules import decide
from ered_onnx._types import Array


def estimate_kernel(
    observation: ArrayLike,
    *,
    kernel_size: int | None = None,
    blur: str | None = None,
    black: float | None = None,
    white: float | None = None,
) -> Array:
    """Estimate the PSF of a blurred image, as `restore` does when it is given none.

    It is one PSF for the whole image, even where `restore` would estimate a grid or a map.

    Parameters
    ----------
    observation
        The blurred image, H×W or H×W×3.
    kernel_size
        The longest side that the PSF may have.
    blur
        "defocus" or "shake", if you know which it is.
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
    settings = Settings(task="deblur", kernel_size=kernel_size, blur=blur, black=black, white=white)
    page = ArrayPage.of(observation, False, "the observation")
    (case,) = cases_of(deblur.TASK.rules, [page.observation()], settings, shared())
    decide(case, deblur.BEFORE_PSF)
    if points := points_of(case):
        return normalised(points[0])
    found = deblur.estimated_kernel(case, uniform=True)
    for note in found.notes:
        warnings.warn(str(note), stacklevel=2)
    return normalised(found.kernel)
