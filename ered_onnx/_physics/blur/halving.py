"""A deconvolution posed on an image of half the size, where each step costs a quarter.

A pixel of the small image lies in the middle of 2×2 pixels of the large one. A deblurring's samples
are averaged in the same way. An upscaling keeps its samples, and halves its scale.
"""

from dataclasses import replace

import numpy as np

from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.samples import Samples
from ered_onnx._physics.splitting import CLIPPED_EFFORTS
from ered_onnx._types import Array

_LOBES = 3  # of the Lanczos filter that reduces a kernel


def can_halve(scale: int) -> bool:
    return scale == 1 or scale % 2 == 0


def halved_kernel(kernel: Array, scale: int) -> Array:
    """Return the kernel that blurs the small image as this one blurs the large."""
    for _ in range(2):
        reach = len(kernel) // 2
        # An upscaling's samples lie on the first of two pixels, and not between them.
        places = (np.arange(-reach, reach + 1) + 0.5 * (scale > 1)) / 2
        distances = np.arange(-(reach // 2) - _LOBES, reach // 2 + _LOBES + 1)[:, None] - places
        weights = np.sinc(distances) * np.sinc(distances / _LOBES) * (abs(distances) < _LOBES)
        kernel = np.tensordot(weights / weights.sum(0), kernel, 1).swapaxes(0, 1)
    return kernel


def _binned(image: Array) -> Array:
    """Average each 2×2 pixels. An odd last row or column counts twice."""
    import cv2

    extra = [(0, side % 2) for side in image.shape[:2]] + [(0, 0)] * (image.ndim - 2)
    even = np.pad(image, extra, "edge") if any(after for _, after in extra) else image
    small = cv2.resize(np.ascontiguousarray(even), None, None, 0.5, 0.5, cv2.INTER_AREA)
    return small.reshape(*small.shape[:2], *image.shape[2:])


def _binned_samples(samples: Samples) -> Samples:
    """Average each 2×2 samples. Weights stay relative to the noise, which this halves."""
    weights, clipped = samples.weights, samples.clipped
    if weights is not None and weights.dtype == bool:
        weights = _binned(weights.astype(np.float32)) == 1
    elif weights is not None:
        weights = 1 / _binned(1 / np.maximum(weights, 1e-10))
    if clipped is not None:
        clipped = _binned(clipped.astype(np.float32)) > 0
    return replace(samples, observed=_binned(samples.observed), weights=weights, clipped=clipped)


def halved(problem: Problem) -> Problem:
    """Pose a blur's problem, with open borders and Gaussian noise, at half the size."""
    blur, (samples, guess) = problem.operator, problem.in_one_piece()
    assert isinstance(blur, Blur) and can_halve(blur.scale) and not blur.periodic
    if blur.scale == 1:
        binned = _binned_samples(samples)
        samples, guess = binned, binned.observed if guess is samples.observed else _binned(guess)
    kernel, scale = halved_kernel(blur.kernel, blur.scale), max(blur.scale // 2, 1)
    small = Blur(kernel, guess.shape, scale, False, guess.dtype.name, blur.extent // 2)
    # A bound that differs from pixel to pixel is left to the steps at full size.
    lowest = None if problem.lowest is None else float(np.min(problem.lowest))
    result = Problem(small, samples, problem.curve, lowest, guess)
    result.efforts, result.brightest = problem.efforts or CLIPPED_EFFORTS, problem.brightest
    return result


def doubled_window(
    small: tuple[int, ...], reach: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[slice, ...]:
    """Return where an x with this margin and shape lies in a small x that has been enlarged.

    `small` is the margin of that, before it was enlarged.
    """
    starts = (2 * own - wanted for own, wanted in zip(small, reach, strict=True))
    return tuple(slice(start, start + side) for start, side in zip(starts, shape, strict=True))


def doubled(x: Array, small: Problem, problem: Problem) -> Array:
    """Enlarge an image x of the halved problem to one of the problem itself."""
    import cv2

    assert isinstance(blur := problem.operator, Blur)
    large = cv2.resize(np.ascontiguousarray(x), None, None, 2, 2, cv2.INTER_CUBIC)
    return large[doubled_window(small.operator.reach, blur.reach, blur.shape)]
