"""The photon noise of a z-stack, from detail that no microscope passes.

A second difference along each of the three axes leaves noise alone. Its variance, in bins of
brightness, lies on a line whose slope is the gain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ered_onnx._types import Array

_EDGES = np.r_[np.linspace(0, 0.9, 10), 0.95, 0.98, 0.995]
_FEWEST_IN_BIN = 40
_MODEL_ERROR = 0.03  # of a variance, however many voxels there are
_OVERLAP = 7.0  # neighbouring differences share voxels, so that this many count as one
_WILD = 50.0  # times a bin's mean square, past which a square is a defect's
_CORRELATED = 1.6  # the power between every other pixel, over that between neighbours
_FARTHEST = 4.0  # how far the variance may vanish below the darkest bin, in the range of the bins


@dataclass(frozen=True)
class StackNoise:
    """variance = `gain` · (value − `zero`), in the stack's own units."""

    gain: float
    zero: float
    #: The mean of the darkest bin.
    darkest: float
    #: Whether neighbouring pixels share their noise, as after resampling or filtering.
    correlated: bool


def _differences(block: Array, gap: int) -> tuple[Array, Array]:
    """Squared differences of pixels `gap` apart, and the means that their variances follow."""
    rough = mean = block
    for axis, step in enumerate((1, gap, gap)):
        if block.shape[axis] > 2 * step:
            low, middle, high = (
                (*[slice(None)] * axis, slice(k * step, block.shape[axis] - (2 - k) * step))
                for k in range(3)
            )
            rough = (rough[low] + rough[high] - 2 * rough[middle]) / math.sqrt(6)
            mean = (mean[low] + mean[high] + mean[middle]) / 3
    known = np.isfinite(rough)
    return rough[known] ** 2, mean[known]


def _bins(blocks: Sequence[Array], gap: int) -> Array:
    """Rows of a mean, a variance and that variance's relative error."""
    squares, means = map(np.concatenate, zip(*(_differences(x, gap) for x in blocks), strict=True))
    order, rows = np.argsort(means), []
    for members in np.split(order, np.rint(_EDGES[1:] * len(order)).astype(int)):
        own = squares[members].astype(np.float64)
        if len(own) >= _FEWEST_IN_BIN and np.median(own) > 0:
            variance = own[own <= _WILD * own.mean()].mean()
            error = math.sqrt(2 * _OVERLAP / len(own) + _MODEL_ERROR**2)
            rows.append((means[members].mean(dtype=np.float64), variance, error))
    return np.array(rows).reshape(-1, 3)


def _fit(bins: Array, zeros: Array, gain: float | None) -> tuple[Array, Array]:
    """For each of the `zeros`, the best gain and its misfit, in which outliers count less."""
    means, variances, errors = bins.T
    logs = np.log(variances / (means - zeros[:, None]))
    level = np.median(logs, 1, keepdims=True) if gain is None else np.log([[gain]] * len(zeros))
    for _ in range(8 * (gain is None)):
        weights = 1 / (4 * errors**2 + (logs - level) ** 2)
        level = (weights * logs).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
    return np.exp(level[:, 0]), 4 * np.log1p(((logs - level) / errors) ** 2 / 4).sum(1)


def estimate_stack_noise(
    blocks: Sequence[Array], gain: float | None = None, zero: float | None = None
) -> StackNoise | None:
    """From Z×Y×X blocks with NaN for what is missing or clipped. None if they show no noise."""
    bins, wider = _bins(blocks, 1), _bins(blocks, 2)
    if not len(bins):
        return None
    dim = max(min(len(bins), len(wider)) // 3, 1)
    correlated = len(wider) > 0 and np.median(wider[:dim, 1] / bins[:dim, 1]) > _CORRELATED
    bins = wider if correlated else bins
    darkest = float(bins[0, 0])
    if zero is not None:
        if not len(bins := bins[bins[:, 0] > zero]):
            return None
        zeros = np.array([zero])
    else:
        span = max(np.ptp(bins[:, 0]), math.sqrt(bins[0, 1]))
        zeros = darkest - span * np.geomspace(1e-4, _FARTHEST, 400)
        zeros = np.append(zeros, 0.0) if darkest > 0 else zeros
    gains, misfits = _fit(bins, zeros, gain)
    # Of the lines that fit, that through 0 is the likeliest: counts, or an offset taken off.
    best = int((misfits - 3 * (zeros == 0)).argmin())
    return StackNoise(float(gains[best]), float(zeros[best]), darkest, bool(correlated))
