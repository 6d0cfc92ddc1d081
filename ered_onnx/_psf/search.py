"""Estimating a kernel of unknown size: the best of fits that start from several scales."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ered_onnx._psf import l0, taps, variational
from ered_onnx._psf.evidence import compared
from ered_onnx._psf.region import Region
from ered_onnx._types import Array

_HALF = 2  # the level at which fits of long shakes compete
_LONG = 6  # fits that start at this level or a coarser one are for long shakes
_SMALL = 100_000  # pixels. A smaller region is polished for longer
_TIE, _ALIKE = (
    0.05,
    0.7,
)  # kernels agree if their costs are this close and they correlate so


def _best(region: Region, kernels: list[Array]) -> Array:
    return kernels[compared(region, kernels).argmin() if kernels[1:] else 0]


def _coarsest_level(most: int) -> int:
    """The level at which a kernel of this side has shrunk to the initial kernel's."""
    return max(round(math.log(most / l0.SEED, l0.STEP) - 0.5), 1)


def _from_level(pyramid: l0.Pyramid, first: int, last: int, most: int) -> Array:
    return l0.coarse_to_fine(pyramid, first, last, min(most, round(1.6 * l0.SEED * l0.STEP**first)))


def _refined(region: Region, kernel: Array, most: float, zoom: float = 1) -> Array:
    return variational.refined(region, taps.with_margin(kernel, zoom, 9, max(most, 3)))


def refitted(region: Region, kernel: Array, most: int, zoom: float = 1) -> Array:
    """A rough kernel, enlarged by `zoom` and then refined, with sides of at most `most`."""
    return l0.polished(region, _refined(region, kernel, most, zoom), most)


def _long(region: Region, starts: list[int], most: int) -> Array:
    """Fitted at half the size, where noise hides less of a faint trail."""
    pyramid, zoom = l0.Pyramid(region), l0.STEP**_HALF
    half = pyramid[_HALF]
    candidates = [
        _refined(half, _from_level(pyramid, first, _HALF, most), most / zoom) for first in starts
    ]
    return refitted(region, _best(half, candidates), most, zoom)


def _short(region: Region, starts: list[int], most: int) -> Array:
    pyramid = l0.Pyramid(region)
    candidates = [_from_level(pyramid, first, 0, most) for first in starts]
    return refitted(region, _best(region, candidates), most)


def _best_or_mean(region: Region, short: Array, long: Array) -> Array:
    """The better of two fits, or their mean where they agree: their flaws differ."""
    lead = np.subtract(*compared(region, [short, long]))
    correlation, corner = taps.correlation(short, long)
    if abs(lead) < _TIE and correlation > _ALIKE:
        return taps.overlaid([(short, (0, 0)), (long, corner)])
    # A part of a long trail, thickened, is nearly as likely as the whole of it.
    return long if lead > -_TIE else short


def free_form(region: Region, most: int) -> Array:
    """A kernel of any shape, with sides of at most `most`."""
    # Too fine a start misses a long shake, and too coarse a one fits the scene's own shapes.
    starts = range(_coarsest_level(most), min(_coarsest_level(most), 3) - 2, -2)
    coarse = [first for first in starts if first >= _LONG]
    with ThreadPoolExecutor(1) as pool:
        long = pool.submit(_long, region, coarse, most) if coarse else None
        short = _short(region, [first for first in starts if 0 < first < _LONG], most)
        kernel = _best_or_mean(region, short, long.result()) if long else short
    for _ in range(4 if region.grey.size < _SMALL else 2):
        kernel = l0.polished(region, kernel, most)
    return taps.centred(kernel)


def quick(region: Region, most: int) -> Array:
    """Like `free_form`, from the coarsest start alone."""
    return taps.centred(_short(region, [_coarsest_level(most)], most))
