"""Speckle's equivalent number of looks (ENL) and spatial correlation, from homogeneous blocks.

The variogram, half the mean squared difference of log intensities d pixels apart, is
ψ′(L)(1 − ρ(d)) for speckle. It reaches its sill within a few pixels; any further rise is the scene.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ered_onnx._types import Array

BLOCK = 16
MOST_LOOKS = 1000.0
_LAGS = np.arange(1, 7)
_WHITE_BELOW = 0.1  # a smaller correlation is within the error of this estimate


@dataclass(frozen=True)
class Speckle:
    looks: float
    correlation: tuple[float, float]
    #: The row and column of each homogeneous block that they were measured on.
    homogeneous: Array


def _mean(values: Array, axis: tuple[int, ...] | None = None) -> Array:
    """The mean of what is not NaN, or NaN."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis) / known.sum(axis)


def cut(patches: Array, tall: int, wide: int) -> Array:
    """N×H×W as N×(H/tall)×(W/wide)×tall×wide."""
    count, down, across = len(patches), patches.shape[1] // tall, patches.shape[2] // wide
    cells = patches[:, : down * tall, : across * wide].reshape(count, down, tall, across, wide)
    return cells.swapaxes(2, 3)


def _variograms(first: Array, second: Array) -> Array:
    """The cross-variograms of two sets of N×h×w blocks, as N × (down, across) × lags."""

    def along(a: Array, b: Array) -> Array:
        products = ((a[:, d:] - a[:, :-d]) * (b[:, d:] - b[:, :-d]) for d in _LAGS)
        return np.stack([_mean(product, (1, 2)) / 2 for product in products], 1)

    return np.stack([along(first, second), along(first.swapaxes(1, 2), second.swapaxes(1, 2))], 1)


def _looks(variance: float) -> float:
    """The ENL of speckle whose logarithm has this variance."""
    looks = np.geomspace(MOST_LOOKS, 0.3, 400)
    return float(np.interp(variance, special.polygamma(1, looks), looks))


def _intensity_correlation(of_logs: float, looks: float) -> float:
    """Turn a correlation of logarithms into one of intensities.

    It inverts cov(log I, log I′) = Σ ρᵏ B(k, L) / k.
    """
    rho, k = np.linspace(0, 0.95, 96), np.arange(1, 200)
    covariance = (rho[:, None] ** k * special.beta(k, looks) / k).sum(1)
    found = float(np.interp(of_logs, covariance / special.polygamma(1, looks), rho))
    return round(found, 3) if found >= _WHITE_BELOW else 0.0


def estimate_speckle(
    logs: Array,
    corners: Array,
    known_looks: float | None = None,
    ratios: tuple[Array, Array] | None = None,
) -> Speckle | None:
    """Measure the speckle of N×h×w patches of log intensity, which lie at `corners`.

    Nodata is NaN. Returns None if there are too few pixels.

    `ratios` are `logs` less those of another date, and less those of a third. The ground cancels in
    them, and all that the two have in common is this date's speckle, which is then measured there.
    """
    if not len(logs) or min(logs.shape[1:]) < 8:
        return None
    tall, wide = (min(BLOCK, side) for side in logs.shape[1:])
    blocks = cut(logs, tall, wide)
    places = (
        np.moveaxis(np.indices(blocks.shape[1:3]), 0, 2) * (tall, wide) + corners[:, None, None]
    )
    blocks, places = blocks.reshape(-1, tall, wide), places.reshape(-1, 2)
    variograms = _variograms(blocks, blocks)
    filled = np.mean(~np.isnan(blocks), (1, 2))
    usable = (filled >= 0.9 * filled.max()) & (variograms > 0).all((1, 2))
    if not usable.any():
        return Speckle(MOST_LOOKS, (0.0, 0.0), places[:0]) if filled.max() == 1 else None
    blocks, places, variograms = blocks[usable], places[usable], variograms[usable]

    # Homogeneity is judged by coarse means, which hold little of the speckle that is then measured.
    coarse = _mean(cut(blocks, 4, 4), (3, 4))
    variance = _mean((coarse - _mean(coarse, (1, 2))[:, None, None]) ** 2, (1, 2))
    homogeneous = variance <= 2.5 * np.quantile(variance, 0.08)
    # A point target barely moves a mean of logs, but it is far outside any speckle.
    total = variograms[..., 2:].mean((1, 2))
    homogeneous &= total <= 1.6 * np.median(total[homogeneous])
    variograms = variograms[homogeneous]
    if ratios:
        pair = (cut(x, tall, wide).reshape(-1, tall, wide)[usable][homogeneous] for x in ratios)
        variograms = _variograms(*pair)
    curves = _mean(variograms, (0,))
    if not (curves > 0).all():
        return None

    # The sill is the far lags' line, taken back to where a smooth scene has not begun to rise.
    far = curves.mean(0)[2:]
    slope = max(np.polyfit(_LAGS[2:], far, 1)[0], 0)
    sill = max(far.mean() - slope * (_LAGS[2:].mean() - 1), curves[:, 0].min())
    if curves[:, 0].mean() > (1 - _WHITE_BELOW) * sill:
        sill = curves[:, 0].min()
    looks = _looks(sill)
    if known_looks:
        # With many looks, fine texture passes for correlation unless the true sill is known.
        sill = min(sill, float(special.polygamma(1, known_looks)))
    down, across = (_intensity_correlation(1 - near / sill, looks) for near in curves[:, 0])
    return Speckle(float(f"{looks:.3g}"), (down, across), places[homogeneous])
