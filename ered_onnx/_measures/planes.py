"""Whether an image is several images in one: stains as colours, or a Bayer mosaic's planes."""

import math

import numpy as np

from ered_onnx._measures.noise_curve import estimate_noise_curve
from ered_onnx._types import Array

# The mean correlation of the channels' edges is near 0.9 in photographs. Under the first of these
# they are unrelated, and from the second on they are a photograph's.
_RELATED = (0.35, 0.6)
# At those two, the ratio of two channels' noise variances that one denoising cannot serve. Shot
# noise makes a photograph's channels unlike too, but they gain more from being denoised together.
_UNLIKE = (1.5, 6.0)
_CELL, _WINDOW = 4, 32
_PATTERNED = 40.0  # the power at a 2×2 pattern's frequency, over that at the frequencies around it


def _edge_correlation(patches: Array, variances: Array) -> float:
    """Measure how alike the channels' edges are, where they exceed noise of these variances.

    It is the mean correlation over the pairs of channels, or NaN if there are too few such edges.
    """
    count, rows, cols = len(patches), patches.shape[1] // _CELL, patches.shape[2] // _CELL
    cells = patches[:, : rows * _CELL, : cols * _CELL].reshape(count, rows, _CELL, cols, _CELL, 3)
    cells = cells.mean(2).mean(3)
    edges = np.concatenate([np.diff(cells, axis=axis).reshape(-1, 3) for axis in (1, 2)])
    edges /= np.sqrt(2 * variances) / _CELL
    # Each clear edge has one vote, so that a few bright objects do not decide.
    lengths = np.linalg.norm(edges, axis=1, keepdims=True)
    votes = (edges / np.maximum(lengths, 1))[lengths[:, 0] > 6]
    if len(votes) < 50:
        return math.nan
    return float(np.corrcoef(np.r_[votes, -votes].T)[np.triu_indices(3, 1)].mean())


def are_separate(patches: Array) -> bool:
    """Whether the channels of N×h×w×3 patches are unlike a photograph's, in noise or in edges."""
    if not patches.size:
        return False
    if (np.ptp(patches[:16].reshape(-1, 3), 0) == 0).any():
        return True
    shared = estimate_noise_curve(patches[:32])
    if not shared or not (shared.flat or shared.grows):
        return False
    curves = [estimate_noise_curve(patches[:32, ..., channel]) for channel in range(3)]
    clear = [curve for curve in curves if curve and (curve.flat or curve.grows)]
    if len(clear) < 2:
        return False
    expected = [shared.at(curve.median) if shared.grows else 1 for curve in clear]
    ratios = np.array([curve.usual for curve in clear]) / expected
    variances = np.array([(curve or shared).usual for curve in curves])
    correlation = _edge_correlation(patches, variances)
    needed = np.interp(np.nan_to_num(correlation), _RELATED, _UNLIKE)
    return bool(ratios.max() > needed * ratios.min() or correlation < _RELATED[0])


def is_mosaic(patches: Array) -> bool:
    """Whether N×h×w patches repeat a 2×2 pattern of gains in which one diagonal is of one colour.

    Stripes, as from interlacing, have no such diagonal.
    """
    if not len(patches) or min(patches.shape[1:]) < _WINDOW:
        return False
    windows = patches[:64, :_WINDOW, :_WINDOW]
    power = abs(np.fft.fft2(windows * np.outer(*2 * [np.hanning(_WINDOW + 1)[:-1]]))) ** 2
    half, ring = _WINDOW // 2, np.r_[-5:-1, 2:6]
    peaks = np.array([power[:, i, j] for i, j in ((half, half), (half, 0), (0, half))])
    around = [
        np.r_[power[:, half + ring, half].T, power[:, half, half + ring].T].mean(0),
        power[:, half + ring, 0].mean(1),
        power[:, 0, half + ring].mean(1),
    ]
    contrast = (peaks / (np.array(around) + 1e-30)).max(0)
    if np.quantile(contrast, 0.4) < _PATTERNED:
        return False
    means = windows.reshape(len(windows), half, 2, half, 2).mean((1, 3)).reshape(-1, 4)
    closest = np.minimum(abs(means[:, 0] - means[:, 3]), abs(means[:, 1] - means[:, 2]))
    # A drawn checkerboard or a dither has too few values to be a sensor's.
    sensed = len(np.unique(windows[:4])) > 16
    return bool(sensed and np.median(closest / (np.ptp(means, 1) + 1e-30)) < 0.2)
