"""The level of white Gaussian noise in an image.

Small blocks of an image lie near a subspace and noise does not, so the smallest eigenvalues of
their covariance measure the noise (Chen, Zhu and Heng, 2015).
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._types import Array

_BLOCKS = 24_000


def _blocks(patches: Array) -> Array:
    """Draw overlapping blocks, one a row, as large as the number of them allows."""
    channels = patches[0, 0, 0].size
    side = 5 if channels == 3 else 7
    while side > 1 and (min(patches.shape[1:3]) < side or patches.size < 2 * side**4 * channels):
        side -= 1
    windows = sliding_window_view(patches, (side, side), (1, 2))
    count = math.prod(windows.shape[:3])
    chosen = np.random.default_rng(0).choice(count, min(count, _BLOCKS), replace=False)
    return windows[np.unravel_index(chosen, windows.shape[:3])].reshape(len(chosen), -1)


def _floor_of(eigenvalues: Array) -> float:
    """Return the noise's variance: the mean of the eigenvalues, once the largest have been dropped
    and the rest scatter evenly about it."""
    for count in range(len(eigenvalues), 1, -1):
        if eigenvalues[:count].mean() <= np.median(eigenvalues[:count]):
            return float(eigenvalues[:count].mean())
    return float(eigenvalues[0])


def estimate_noise(patches: Array) -> float:
    """Estimate the standard deviation of white noise in N×h×w[×3] patches, in their units."""
    if not len(patches):
        return 0.0
    blocks = _blocks(patches)
    # Clipping removes noise. It shows as many values equal to an extreme.
    clipped = ((blocks == blocks.max()) | (blocks == blocks.min())).mean(1) > 0.03
    if clipped.mean() < 0.9:
        blocks = blocks[~clipped]
    if len(blocks) < 2:
        return 0.0
    blocks = blocks.astype(np.float64) - blocks.mean(0)
    variances, directions = np.linalg.eigh(blocks.T @ blocks / len(blocks))
    size = len(variances)
    if size <= 16 or len(blocks) < 10 * size:
        return math.sqrt(max(_floor_of(variances), 0))
    # Keep the calmer blocks. They are judged by the strong directions alone, and those are left
    # out afterwards, so that the choice does not favour blocks with little noise.
    strong, parts = size // 4, blocks @ directions
    texture = (parts[:, -strong:-1] ** 2 / variances[-strong:-1].clip(1e-30) ** 0.5).sum(1)
    calm = parts[np.argsort(texture)[: max(30 * size, len(blocks) // 20)], :-strong]
    variances = np.linalg.eigvalsh(calm.T @ calm / len(calm)).clip(0)
    # The lowest few hold the least texture. Chance alone lowers them by about this much.
    lowest = math.sqrt(variances[:4].mean()) / (1 - 0.8 * math.sqrt(len(variances) / len(calm)))
    return min(lowest, 1.04 * math.sqrt(_floor_of(variances)))


def brightness(patches: Array) -> Array:
    """One plane for each patch, in which white noise keeps its level."""
    return patches.sum(3) / math.sqrt(3) if patches.ndim == 4 else patches


def compression_noise(quantisation: Array | None) -> float:
    """The error that lossy compression leaves, where white is 255. It is too smooth to measure.

    `quantisation` is a JPEG's luminance table; without one, a usual quality is assumed.
    """
    step = 7.0 if quantisation is None else float(quantisation[:3, :3].mean())
    return 1.45 * step**0.47
