"""Whether a kernel explains an image better than no blur does, and whether it does everywhere."""

from concurrent.futures import ThreadPoolExecutor
from statistics import fmean

import cv2
import numpy as np

from ered_onnx._psf import lens, packed, search, taps
from ered_onnx._psf.evidence import Evidence, compared
from ered_onnx._psf.region import Padded, Region, gradient, smooth
from ered_onnx._types import Array

_LONG, _REDUCED = 20, 14  # a kernel of the first length or more is also judged at the second
_MAX_INVALID = 0.02  # the most of a part that may be clipped or missing
_DISTINCT, _UNBLURRED = 0.08, 0.2  # the evidence that a part needs: for its own kernel, for none
_DRIFT = 0.3  # the share of a part's squared error that a refit must change


def _gains(region: Region, kernel: Array) -> tuple[Array, Evidence]:
    """The evidence for `kernel` over no blur, at each judged pixel."""
    evidence = Evidence(region, taps.extent(kernel))
    return evidence.least(taps.DELTA, lens.softened(taps.DELTA)) - evidence.least(kernel), evidence


def gain(region: Region, kernel: Array) -> float:
    """The mean evidence. Noise hides a long, thin kernel at full size, but not when reduced."""
    length, found = taps.extent(kernel), []
    for factor in (1, min(length / _REDUCED, 4)) if length >= _LONG else (1,):
        gains, evidence = _gains(
            region.reduced(factor).window_for(length, 500), taps.reduced(kernel, factor)
        )
        found.append(evidence.mean(gains))
    return fmean(found)


def _worst_windows(region: Region, kernel: Array, side: int) -> tuple[float, list[Region]]:
    """The least evidence for `kernel` in any window, that window, and the one farthest from it.

    The first may straddle two blurs, and then has the same compromise for a kernel as the whole.
    """
    factor = 2 if min(region.grey.shape) > 4 * side or taps.extent(kernel) >= _LONG else 1
    small = region.reduced(factor)
    gains, evidence = _gains(small, taps.reduced(kernel, factor))
    slope = smooth(cv2.magnitude(*gradient(smooth(small.grey, 1.5))), 4)[evidence.judged]
    weight = np.minimum(slope, np.quantile(slope, 0.8)) ** 2 * evidence.weight + 1e-12
    box = (side // factor,) * 2
    edges, total, invalid = (
        cv2.blur(x, box, borderType=cv2.BORDER_CONSTANT)
        for x in (weight, weight * gains, 1 - evidence.weight)
    )
    # No kernel explains the surroundings of a clipped light.
    telling = (edges > 0.4 * edges.max()) & (invalid < _MAX_INVALID)
    if not telling.any():
        return np.inf, []
    places, local = np.argwhere(telling), total[telling] / edges[telling]
    middles = (places + [part.start for part in evidence.judged]) * factor
    corners = (middles - side // 2).clip(0, np.array(region.grey.shape) - side)
    worst = corners[local.argmin()]
    distances = np.hypot(*(corners - worst).T)
    chosen = [worst, corners[distances.argmax()]][: 1 + (distances.max() > side / 3)]
    return float(local.min()), [region[y : y + side, x : x + side] for y, x in chosen]


def _error_left(region: Region, true: Array, used: Array) -> float:
    """The squared error after deconvolving by `used`, over that of leaving the scene alone."""
    true = taps.aligned(true, used)  # a shift of the result is no error
    padded = Padded(region, (max(*true.shape, *used.shape),) * 2)
    observed = packed.forward(padded.plane)

    def sharp(kernel: Array) -> Array:
        blur = packed.transfer(kernel, padded.grid)
        spectrum = packed.correlate(observed, blur) / (packed.power(blur) + 0.01 * padded.laplacian)
        return packed.inverse(spectrum)[padded.inside]

    clean = sharp(true)
    return float(np.var(sharp(used) - clean) / (np.var(region.grey - clean) + 1e-12))


def _part_error(part: Region, kernel: Array) -> float:
    """The error that `kernel` leaves in a part that has another blur, and else 0.

    A new fit to so few pixels takes up the scene's own lines and softness, and often has more
    evidence than the true kernel. So it counts only if the part also pulls a refit of `kernel`
    away, which it does not where that kernel is right.
    """
    if np.subtract(*compared(part, [kernel, taps.DELTA])) > _UNBLURRED:
        return np.inf
    most = min(max(2 * taps.extent(kernel), 35), min(part.grey.shape) // 3)
    drift = _error_left(part, search.refitted(part, kernel, most), kernel)
    if drift < _DRIFT:
        return 0
    own = search.quick(part, most)
    lead = np.subtract(*compared(part, [kernel, own]))
    return max(drift, _error_left(part, own, kernel)) if lead > _DISTINCT else 0


def local_error(regions: list[Region], kernel: Array) -> float:
    """What `kernel` multiplies the squared error by, in a part with another blur. 0 if none has."""
    length = taps.extent(kernel)
    side = int(np.clip(max(6 * length, min(regions[0].grey.shape) / 3), 180, 400))
    found = [_worst_windows(s, kernel, side) for s in regions if min(s.grey.shape) >= 1.2 * side]
    _, parts = min(found, key=lambda entry: entry[0], default=(0, []))

    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda part: _part_error(part, kernel), parts), default=0)
