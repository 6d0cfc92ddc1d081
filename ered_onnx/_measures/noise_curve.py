"""The noise's variance as a function of brightness, from the cosine transforms of small blocks.

Blocks are sorted into bins by their mean. In each bin the calmest are kept, as judged by their low
frequencies, and their variance is measured in the high ones (Ponomarenko et al., 2007). The middle
frequencies tell how far that can be trusted: white noise has the same power there, a scene more.
`scripts/benchmarks/instruments.py` counts how often the kind of noise is told rightly.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._measures.blocks import cosine_basis
from ered_onnx._types import Array

_SIDE, _MOST_BLOCKS, _FEWEST_IN_BIN = 8, 8000, 12
_DOWN, _ACROSS = np.indices((_SIDE, _SIDE)).reshape(2, -1)
_ORDER = _DOWN + _ACROSS
_HIGH = _ORDER >= 8
_MIDDLE = ((_ORDER == 5) | (_ORDER == 4)) & (_DOWN * _ACROSS > 0)
_LOW = (_ORDER >= 2) & ~_HIGH & ~_MIDDLE
_BANDS = np.stack([band / band.sum() for band in (_LOW, _MIDDLE, _HIGH)], 1, dtype=np.float32)
# Shares of the blocks. The bins are finer at the top, which in a dark image holds the subject.
_EDGES = np.r_[np.linspace(0, 0.88, 12), 0.93, 0.96, 0.98, 0.99, 1]
_CALM = 0.4  # the share of a bin that is kept
_MODEL_ERROR = 0.05  # of a variance, however many blocks there are
_LEAK = 0.25  # of a scene's power in the middle frequencies, that it may have in the high ones
_FLAT = 1.25  # noise with less than this ratio of middle to high power counts as white
_NEARLY_FLAT = 2.0  # and photon noise may have this much, as after resampling
# By how much a line's misfit, in squared errors, must beat a constant's: in linear data, where
# photon noise is expected; in other images; and where the spectrum gives it no support.
_EXPECTED, _CLEARLY_BETTER, _DECISIVE = 5.0, 12.0, 40.0
_UNDER_NO_LIGHT = 2.5  # photons
# The most power at low frequencies, over that at high ones, in the calm blocks of photon noise,
# and what a scene adds to it for each photon. Lettering is as rough as that noise, and has more.
_SWAMPED, _FOR_A_PHOTON = 1.6, 0.04
_LEAST_GROWTH = 1.4  # of the variance, from the darkest bin to the brightest


@dataclass(frozen=True)
class NoiseCurve:
    """variance = `slope` · mean + `intercept`, in the units of the image."""

    slope: float
    intercept: float
    #: The mean of the darkest bin.
    darkest: float
    #: The median brightness, and the variance there.
    median: float
    usual: float
    #: Whether the calmest blocks hold nothing but noise with a flat spectrum.
    flat: bool
    #: Whether photon noise fits clearly better than noise of one level.
    grows: bool

    def at(self, mean: float) -> float:
        return self.slope * max(mean, self.darkest) + self.intercept


@dataclass(frozen=True)
class _Bins:
    means: Array
    variances: Array
    #: The standard error of each log variance, and the ratios of middle and of low to high power.
    errors: Array
    ratios: Array
    low_ratios: Array

    @property
    def colour(self) -> float:
        """The noise's own ratio: that of the purest bins, with their chance error against them."""
        return max(float(np.quantile(self.ratios * np.exp(self.errors - _MODEL_ERROR), 0.2)), 1)

    def fit(self, shapes: Array) -> tuple[float, int, float]:
        """The least misfit of a multiple of a row of `shapes`, that row, and the multiple."""
        scene = _LEAK * np.maximum(self.ratios / min(self.colour, _NEARLY_FLAT) - 1, 0)
        logs = np.log(self.variances / shapes)
        # Each bin proposes a level. A scene can only raise a variance, and never lower it.
        levels = np.concatenate([logs, (logs + np.roll(logs, 1, 1)) / 2], 1)
        excess = logs[:, None] - levels[..., None]
        squares = excess**2 / (self.errors**2 + (excess > 0) * scene**2)
        misfits = 6 * np.log1p(squares / 6).sum(2)
        row, level = np.unravel_index(misfits.argmin(), misfits.shape)
        return float(misfits[row, level]), int(row), math.exp(levels[row, level])


def _bins(means: Array, powers: Array, overlap: float) -> _Bins | None:
    order, rows = np.argsort(means, kind="stable"), []
    start = 0
    for end in np.rint(_EDGES[1:] * len(order)).astype(int):
        if end - start < _FEWEST_IN_BIN * overlap:
            continue
        members, start = order[start:end], end
        calm = members[np.argsort(powers[members, 0])[: round(_CALM * len(members))]]
        low, middle, high = powers[calm].mean(0, np.float64)
        error = math.sqrt(2 * overlap / (_HIGH.sum() * len(calm)) + _MODEL_ERROR**2)
        if high > 1e-14:
            mean = means[calm].mean(dtype=np.float64)
            rows.append((mean, high, error, middle / high, low / high))
    return _Bins(*np.array(rows).T) if rows else None


def _line(bins: _Bins, slope: float | None) -> tuple[float, float, float]:
    """The misfit, slope and intercept of the best line that rises."""
    above = bins.means - bins.means.min()
    if slope is not None:
        starts = bins.variances.min() * np.geomspace(0.2, 3, 40)
        lines = starts[:, None] + slope * above
        start = starts[np.log1p((np.log(bins.variances / lines) / 0.1) ** 2).sum(1).argmin()]
        return 0.0, slope, float(start - slope * bins.means.min())
    rates = np.geomspace(0.02, 1e4, 120) / max(above.max(), 1e-30)
    misfit, row, start = bins.fit(1 + rates[:, None] * above)
    return misfit, float(start * rates[row]), float(start * (1 - rates[row] * bins.means.min()))


def _needed(bins: _Bins, slope: float, intercept: float) -> float:
    """The evidence that photon noise needs in an image which may be a photograph."""
    line = (slope * bins.means + intercept).clip(1e-30)
    if line[-1] < _LEAST_GROWTH * line[0]:
        return math.inf
    rough = bins.low_ratios[bins.variances > bins.variances.max() / 3]
    if np.median(rough) > _SWAMPED + _FOR_A_PHOTON * line[-1] / slope**2:
        return math.inf
    if bins.colour < _NEARLY_FLAT:
        return _CLEARLY_BETTER
    # Texture and a camera's noise may grow with the brightness too, but not on so straight a line.
    straight = np.mean((np.log(bins.variances / line) / bins.errors) ** 2) < 1.5
    return _DECISIVE if straight else math.inf


def estimate_noise_curve(
    patches: Array, slope: float | None = None, linear: bool = False
) -> NoiseCurve | None:
    """Fit the variance against the brightness in N×h×w[×3] patches. None if they are too few.

    The `slope` may be known, and `linear` says that the values are proportional to light.
    """
    if patches.ndim == 4:
        patches = np.moveaxis(patches, 3, 1).reshape(-1, *patches.shape[1:3])
    if not len(patches) or min(patches.shape[1:]) < _SIDE:
        return None
    step = _SIDE if patches.size >= _MOST_BLOCKS * _SIDE**2 / 2 else _SIDE // 2
    windows = sliding_window_view(patches, (_SIDE, _SIDE), (1, 2))[:, ::step, ::step]
    count = math.prod(windows.shape[:3])
    chosen = np.random.default_rng(0).choice(count, min(count, _MOST_BLOCKS), replace=False)
    blocks = windows[np.unravel_index(chosen, windows.shape[:3])].reshape(len(chosen), -1)
    # Clipping removes noise. It shows as several values equal to an extreme.
    top, bottom = ((blocks == extreme).sum(1) > 1 for extreme in (blocks.max(), blocks.min()))
    means, basis = blocks.mean(1), cosine_basis(_SIDE)
    powers = ((blocks - means[:, None]) @ np.kron(basis, basis).T) ** 2 @ _BANDS
    overlap = max(len(blocks) * _SIDE**2 / patches.size / 2, 1)
    every = _bins(means[~top], powers[~top], overlap)
    # A count of 0 is no clipping, though it looks the same. It has no say while others are left.
    clear = ~top & ~bottom
    judged = _bins(means[clear], powers[clear], overlap) if clear.mean() > 0.3 else every
    if every is None or judged is None:
        return None
    misfit, found, intercept = _line(judged, None)
    misfit_of_constant, _, constant = judged.fit(np.ones((1, 1)))
    needed = _EXPECTED if linear else _needed(judged, found, intercept)
    grows = misfit_of_constant - misfit > max(needed, misfit)
    _, found, intercept = _line(every, slope)
    darkest, median = float(every.means[0]), float(np.median(means))
    # No value lies far under the light at which the variance vanishes, but a line may say so.
    highest = float(np.quantile(blocks[::4], 0.001)) + _UNDER_NO_LIGHT * found
    if -intercept > found * highest and median > highest:
        found = slope or (found * median + intercept) / (median - highest)
        intercept = -found * highest
    usual = found * max(median, darkest) + intercept if grows else constant
    return NoiseCurve(found, intercept, darkest, median, usual, judged.colour < _FLAT, bool(grows))
