"""Which of an image's values are black and white, where its type does not tell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ered_onnx._measures.blanks import fills_a_region
from ered_onnx._measures.defects import DefectTest, rough_noise
from ered_onnx._measures.sample import Sample
from ered_onnx._types import Array

_SLACK = 0.15  # of the range, by which values may pass black and white, besides their noise
_TAIL = 2e-4  # the share of the values that may lie beyond either end
_FAINT = 1 / 32  # floats that span less of [0, 1] are not meant to fill it
# An object is too bright to set the white if it is above both fences: this many times the range of
# the rest, and this many times the noise.
_FENCE, _FENCE_IN_NOISE = 3.0, 42.0
_BULK = 0.95  # the share of the values that such objects leave
_SKY = 12.0  # times its noise, that the values of an empty sky may span
_CELL = 8  # pixels. The cells that touch a bright object's are left out too, for its glow
_DIM = 0.3  # of white: floats whose bulk stays under it may be a sky, and are no photograph
_GAP = 10  # a value that is this many spans away from all others is a mark, not a measurement


@dataclass(frozen=True)
class Extent:
    """What the scene's values span, as stored."""

    low: float
    high: float
    noise: float

    @property
    def span(self) -> float:
        return self.high - self.low

    def within(self, black: float, white: float) -> bool:
        slack = _SLACK * (white - black) + min(3 * self.noise, white - black)
        return black - slack <= self.low and self.high <= white + slack


def joined(extents: Sequence[Extent]) -> Extent:
    low, high = min(x.low for x in extents), max(x.high for x in extents)
    return Extent(low, high, max(x.noise for x in extents))


def _observed(patches: Array) -> Array:
    return patches[~np.isnan(patches)]


def find_marker(sample: Sample, full_scale: float) -> float | None:
    """Find a value that marks nodata without being declared: one that is far from all others, as
    −9999 is among reflectances, or one that fills a region with a clean edge, as 0 may in a sky."""
    if 1 < full_scale <= 255:
        return None
    nominal = full_scale == 1 and sample.lowest >= -1 and sample.highest <= 2
    for extreme in () if nominal else (sample.lowest, sample.highest):
        marks = sample.patches == extreme
        touching = (marks[:, 1:] & marks[:, :-1]).any() or (
            marks[:, :, 1:] & marks[:, :, :-1]
        ).any()
        # Those that stand alone are hot or dead pixels.
        if not touching or not (rest := _observed(sample.patches[~marks])).size:
            continue
        low, high = float(rest.min()), float(rest.max())
        far = max(low - extreme, extreme - high) > _GAP * (high - low)
        if far and len(np.unique(rest[:10_000])) > 8:
            return extreme
    values = _observed(sample.patches[:32, ::3, ::3])
    if not values.size or (nominal and np.quantile(values, _BULK) > _DIM):
        return None  # the black of a photograph's bars or frame is part of it
    candidates = sorted({0.0, sample.lowest})
    return next((x for x in candidates if fills_a_region(sample.patches, x)), None)


def _near(marks: Array) -> Array:
    """Mark the pixels of N×h×w patches that lie in a marked pixel's cell, or in one next to it."""
    for axis in (1, 2):
        cells = np.logical_or.reduceat(marks, range(0, marks.shape[axis], _CELL), axis)
        cells = np.moveaxis(cells, axis, 0)
        cells[1:] |= cells[:-1].copy()
        cells[:-1] |= cells[1:].copy()
        marks = np.moveaxis(cells[np.arange(marks.shape[axis]) // _CELL], 0, axis)
    return marks


def bulk_extent(patches: Array, noise: float) -> Extent:
    """What N×h×w[×3] patches span without their small, bright objects and their tails."""
    low, usual = np.quantile(_observed(patches[:, ::3, ::3]), (0.01, _BULK)).tolist()
    reach = max(_FENCE * (usual - low), _FENCE_IN_NOISE * noise)
    bright = patches > low + reach if reach else np.zeros(patches.shape, bool)
    near = _near(bright if bright.ndim == 3 else np.asarray(bright.any(3)))
    rest = _observed(patches[~near] if near.mean() < 0.8 else patches[~bright])
    low, high = np.quantile(rest, (_TAIL, 1 - _TAIL)).tolist()
    return Extent(low, high, noise)


def find_extent(sample: Sample, full_scale: float) -> Extent:
    """Measure what the scene spans, without its defects, its small bright objects and its tails."""
    lowest, highest = sample.lowest * full_scale, sample.highest * full_scale
    few = _observed(sample.patches[:16, ::2, ::2])
    if few.size < 2:
        return Extent(lowest, highest, 0)
    noise, (low, high) = rough_noise(sample.patches), np.quantile(few, (0.01, _BULK))
    whole = Extent(lowest, highest, noise * full_scale)
    if whole.within(0, full_scale) and (1 < full_scale <= 255 or high - low > 1 / 4):
        return whole  # most images end here, and are spared the rest
    patches = sample.patches.copy()
    patches[DefectTest((high - low) / 4, noise).find(patches)] = np.nan
    bulk = bulk_extent(patches, noise)
    if not bulk.span:
        return whole
    return Extent(bulk.low * full_scale, bulk.high * full_scale, whole.noise)


def is_sparse(patches: Array, noise: float, peak: float) -> bool:
    """Whether patches are a flat sky with noise, in an image whose `peak` is far above that."""
    values = _observed(patches[:32, ::3, ::3])
    if not values.size:
        return False
    low, usual = np.quantile(values, (0.01, _BULK)).tolist()
    return usual - low < _SKY * noise and peak - usual > max(_SKY * noise, _FENCE * (usual - low))


def usual_white(peak: float, full_scale: float) -> float:
    """The white of a convention: the type's, 12 bits in 16, floats up to 255, a power of two."""
    if full_scale > 255 and 0 <= peak < full_scale / 4:
        return max(2 ** math.ceil(math.log2(peak + 1) - 1e-6) - 1, 255)
    if full_scale == 1 and (peak > 4 or 0 < peak < _FAINT):
        return 255 if 64 < peak < 400 else 2.0 ** math.ceil(math.log2(peak) - 0.25)
    return full_scale


def infer_levels(
    extent: Extent, full_scale: float, black: float | None, white: float | None
) -> tuple[float, float]:
    """Choose the stored values that stand for black and white, where they are not given."""
    if white is not None:
        offset = white / 2 < extent.low < white and extent.span < white / 4
        zero_based = white > 0 and extent.within(0, max(white, extent.high)) and not offset
        return (0 if zero_based else extent.low) if black is None else black, white
    zero = black or 0
    usual = usual_white(extent.high - zero, full_scale)
    # A usual range is kept if the scene fills enough of it. Eight bits are always meant as shown.
    least = 0 if 1 < full_scale <= 255 else _FAINT if usual == 1 else 0.25 if usual >= 255 else 0.5
    if extent.within(zero, zero + usual) and (extent.span >= least * usual or not extent.span):
        return zero, zero + usual
    low = extent.low if black is None else black
    return low, low + (extent.high - low or abs(low) or 1)
