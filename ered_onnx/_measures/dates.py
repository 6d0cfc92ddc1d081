"""What the dates of a series have in common, from patches at the same places."""

from collections.abc import Sequence

import numpy as np

from ered_onnx._measures.speckle import estimate_speckle
from ered_onnx._types import Array

_INDEPENDENT_FROM = 0.85  # a smaller shortfall of looks is within the error of their estimate


def gains(patches: Array, centres: Sequence[float]) -> Array:
    """Each date's log gain, by a median polish of dates×N×h×w log intensities with NaN at holes.

    `centres`, the dates' own medians, differ also by what each has observed, and are the start.
    """
    levels = np.ma.log(np.ma.masked_invalid(np.exp(patches, dtype=float)).mean((2, 3)))
    levels[np.isnan(patches).mean((2, 3)) > 0.1] = np.ma.masked
    found = np.array(centres)
    for _ in range(4 if levels.count() else 0):
        ground = np.ma.median(levels - found[:, None], 0)
        found += np.ma.median(levels - found[:, None] - (ground - np.ma.median(ground)), 1).filled(
            0
        )
    return found


def independence(patches: Array, looks: Sequence[float]) -> float:
    """The share of the dates' looks that their mean has. `patches` are free of the gains.

    Ground that stays coherent keeps some of its speckle from date to date.
    """
    weights = np.array(looks, np.float32)[:, None, None, None] * ~np.isnan(patches)
    available = weights.sum(0)
    most = float(available.max(initial=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log((weights * np.nan_to_num(np.exp(patches))).sum(0) / available)
    logs[available < 0.9 * most] = np.nan
    speckle = estimate_speckle(logs, np.zeros((len(logs), 2), int)) if most else None
    share = max(speckle.looks, *looks) / most if speckle else 1
    return share if share < _INDEPENDENT_FROM else 1.0
