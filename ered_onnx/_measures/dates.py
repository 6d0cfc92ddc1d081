"""The gains and the speckle of a series' dates, from patches at the same places in all of them.

`patches` are dates×N×h×w log intensities, with NaN at nodata.
"""

from collections.abc import Sequence

import numpy as np

from ered_onnx._measures.speckle import BLOCK, MOST_LOOKS, Speckle, cut, estimate_speckle
from ered_onnx._types import Array

_MORE_LOOKS = 1.05  # a smaller ratio of two estimates of the ENL is within their error
_PARTNERS = 6  # the most dates with which one is compared


def gains(patches: Array, centres: Sequence[float]) -> Array:
    """Estimate each date's log gain, by a median polish of the means of small blocks.

    It starts from `centres`, the dates' own medians, which also differ by what each date covers.
    """
    sides = (min(BLOCK, side) for side in patches.shape[2:])
    blocks = cut(patches.reshape(-1, *patches.shape[2:]), *sides)
    levels = np.ma.log(np.ma.masked_invalid(np.exp(blocks)).mean((3, 4)))
    levels[np.isnan(blocks).mean((3, 4)) > 0.1] = np.ma.masked
    levels, found = levels.reshape(len(patches), -1), np.array(centres)
    if not levels.count():
        return found
    for _ in range(4):
        ground = np.ma.median(levels - found[:, None], 0)
        residuals = levels - found[:, None] - (ground - np.ma.median(ground))
        # A flood drags a median too. The mean of the blocks near the median is more exact.
        distance = abs(residuals - np.ma.median(residuals, 1)[:, None])
        near = distance <= 4 * np.ma.median(distance, 1)[:, None]
        found += np.ma.masked_where(~near, residuals).mean(1).filled(0)
    return found


def repeats(patches: Array) -> list[bool]:
    """Which dates have the very speckle of an earlier one, as a copy under another name has."""
    pixels = patches.reshape(len(patches), -1)
    pixels = np.ma.masked_invalid(pixels[:, :: pixels.shape[1] // 4096 | 1])
    found = []
    for index, date in enumerate(pixels):
        ratios = pixels[:index] - date
        same = (ratios.var(1) < 0.5 / MOST_LOOKS).filled(False) if ratios.size else np.False_
        found.append(bool((same & (ratios.count(1) > date.count() / 2)).any()))
    return found


def own_speckle(
    patches: Array, index: int, others: Sequence[int], known_looks: float | None
) -> Speckle | None:
    """The speckle of one date, from its ratios to some `others`. `patches` are free of the gains.

    Alone, a date's fine texture passes for speckle, and its ENL comes out too low. None if the
    ratios show no more looks than that: then the dates share no texture, or no ground.
    """
    logs, corners = patches[index], np.zeros((patches.shape[1], 2), int)
    overlapping = (other for other in others if not np.isnan(logs - patches[other]).all())
    nearest = sorted(overlapping, key=lambda other: abs(other - index))[:_PARTNERS]
    if not nearest:
        return None
    # With only two dates the second ratio is the date itself, which is noisier but also unbiased.
    first, second = (
        logs - np.ma.masked_invalid(patches[group]).mean(0).filled(np.nan) if group else logs
        for group in (nearest[::2], nearest[1::2])
    )
    alone = estimate_speckle(logs, corners)
    found = estimate_speckle(logs, corners, known_looks, (first, second))
    return found if alone and found and found.looks > _MORE_LOOKS * alone.looks else None
