"""Operations on kernels: non-negative least squares, pruning, resampling and alignment."""

import math

import cv2
import numpy as np

from ered_onnx._psf import packed
from ered_onnx._types import Array

DELTA = np.ones((1, 1), np.float32)
_SUM = 1.15  # the most that a kernel may sum to: estimated edges are a little too weak


def _nonnegative(autocorr: Array, target: Array, kernel: Array) -> Array:
    """The k ≥ 0 that best solves lags ∗ k = target, by accelerated projected gradients."""
    plane = np.zeros([packed.fast(2 * side) for side in kernel.shape], np.float32)
    inside = (slice(kernel.shape[0]), slice(kernel.shape[1]))
    matrix = packed.transfer(autocorr, plane.shape)
    taper = np.outer(*(np.bartlett(side + 2)[1:-1] for side in autocorr.shape))
    step = 1 / (1.5 * packed.transfer(autocorr * taper, plane.shape).max())
    momentum = kernel
    for count in range(22):
        plane[inside] = momentum
        slope = packed.inverse(packed.convolve(packed.forward(plane), matrix))[inside] - target
        last, kernel = kernel, np.maximum(momentum - step * slope, 0)
        if (excess := cv2.sumElems(kernel)[0] - _SUM) > 0:
            kernel = np.maximum(kernel - excess / cv2.countNonZero(kernel), 0)
        momentum = kernel + count / (count + 3) * (kernel - last)
    return kernel


def fitted(curvature: Array, target: Array, kernel: Array, penalty: Array) -> Array:
    """Towards the k ≥ 0 with (curvature + penalty) ∗ k = target. Those two are given as spectra."""
    autocorr = packed.taps(curvature, tuple(2 * side - 1 for side in kernel.shape))
    energy = autocorr[tuple(side - 1 for side in kernel.shape)]
    if energy < 1e-6 or min(autocorr.shape) < len(penalty):
        return kernel
    autocorr += np.pad(penalty, [((side - len(penalty)) // 2,) * 2 for side in autocorr.shape])
    return _nonnegative(autocorr / energy, packed.taps(target, kernel.shape) / energy, kernel)


def pruned(kernel: Array, faint: float, width: float = 0) -> Array:
    """Without taps under `faint` times the peak, once smoothed by `width`, or faint islands."""
    if not kernel.max() > 0:
        return DELTA
    level = cv2.GaussianBlur(kernel, (0, 0), width) if width else kernel
    labels = cv2.connectedComponents((level > faint * level.max()).astype(np.uint8))[1]
    light = np.bincount(labels.ravel(), kernel.ravel())
    light[0] = 0
    kernel = kernel * (light >= min(0.03 * light.sum(), light.max()))[labels]
    return kernel / kernel.sum()


def moved(kernel: Array, zoom: float, centre: Array, shape: list[int]) -> Array:
    """Enlarged about `centre`, which becomes the middle of an array of this `shape`."""
    down, across = np.array(shape) // 2 - zoom * centre
    matrix = np.array([[zoom, 0, across], [0, zoom, down]], float)
    moved = cv2.warpAffine(kernel.astype(np.float32), matrix, shape[::-1])
    return moved / moved.sum() if moved.any() else DELTA


def _bounds(kernel: Array) -> tuple[Array, Array]:
    used = np.argwhere(kernel > 0)
    return used.min(0), used.max(0)


def extent(kernel: Array) -> int:
    """The longer side of the bounding box of the positive taps."""
    first, last = _bounds(kernel)
    return int((last - first).max()) + 1


def centroid(kernel: Array) -> Array:
    return (np.indices(kernel.shape) * kernel).sum((1, 2)) / kernel.sum()


def correlation(first: Array, second: Array) -> tuple[float, tuple[int, ...]]:
    """The best normalised correlation, and where the corner of `second` then lies in `first`."""
    pad = max(*first.shape, *second.shape) // 2 + 1
    scores = cv2.matchTemplate(np.pad(first, pad).astype("f4"), second.astype("f4"), cv2.TM_CCORR)
    place = np.unravel_index(scores.argmax(), scores.shape)
    scale = np.linalg.norm(first) * np.linalg.norm(second)
    return float(scores.max() / scale), tuple(int(n) - pad for n in place)


def aligned(kernel: Array, reference: Array) -> Array:
    """Moved to where it best matches `reference`, when the two are laid middle on middle."""
    middle = np.array(reference.shape) // 2 - correlation(reference, kernel)[1]
    reach = np.maximum(middle, np.array(kernel.shape) - 1 - middle)
    return moved(kernel, 1.0, middle, (2 * reach + 1).tolist())


def overlaid(parts: list[tuple[Array, tuple[int, ...]]]) -> Array:
    """The mean of these kernels, each with its corner at the given row and column."""
    first = np.min([corner for _, corner in parts], 0)
    last = np.max([np.add(corner, part.shape) for part, corner in parts], 0)
    total = np.zeros(last - first, np.float32)
    for part, corner in parts:
        row, col = corner - first
        total[row : row + len(part), col : col + part.shape[1]] += part / (part.sum() + 1e-12)
    return total / len(parts)


def with_margin(kernel: Array, zoom: float, least: int, most: float) -> Array:
    """Enlarged by `zoom`, with room to grow on all sides, in odd sides from `least` to `most`."""
    first, last = _bounds(kernel)
    spans = (last - first + 1) * zoom
    shape = [
        min(int(max(span + 4 + 0.2 * spans.max(), least)) | 1, int(most - 1) | 1) for span in spans
    ]
    # A kernel that does not fit is cropped about its centroid.
    middle = np.where(spans < shape, (first + last) / 2, centroid(kernel))
    return moved(kernel, zoom, middle.round(), shape)


def reduced(kernel: Array, factor: float) -> Array:
    """The same blur in an image that is downsampled by `factor`."""
    width = 0.45 * (factor**2 - 1) ** 0.5
    kernel = np.pad(kernel, math.ceil(3 * width))
    kernel = cv2.GaussianBlur(kernel, (0, 0), width) if width else kernel
    shape = [int(side / factor) | 1 for side in kernel.shape]
    return moved(kernel, 1 / factor, np.array(kernel.shape) // 2, shape)


def centred(kernel: Array, most: int = 999) -> Array:
    """With its centroid in the middle, so that deconvolution does not move the image.

    To have sides of at most `most` it stays off centre, or failing that is cut.
    """
    first, last = _bounds(kernel)
    half = (most - 1) // 2
    middle = centroid(kernel).round()
    middle = np.where(last - first > 2 * half, middle, middle.clip(last - half, first + half))
    reach = np.maximum(middle - first, last - middle).clip(0, half)
    return moved(kernel, 1, middle, [2 * math.ceil(n) + 1 for n in reach])


def cropped(kernel: Array, most: int) -> Array:
    """Cut about its middle to sides of at most `most`."""
    shape = [min(side, (most - 1) | 1) for side in kernel.shape]
    return moved(kernel, 1, np.array(kernel.shape) // 2, shape)
