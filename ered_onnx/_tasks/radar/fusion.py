"""Despeckling co-registered dates together, after each has been despeckled alone.

A date is the ground that all dates share, times its own change. The ground is the despeckled mean
of the dates with their change divided out, so it has all their looks and none of their events. The
change is the despeckled ratio of a date to the ground, as in RABASAR (Zhao et al., 2019). A date
keeps its own estimate wherever the others have nothing to do with it, or its pixels say otherwise.

Estimates are logarithms of intensity, on one scale for all dates, and NaN at nodata.
Tests for a change get stricter by log n, so that n dates have as few false alarms as one.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ered_onnx._tasks.radar.ground import DespeckleMean, shared_ground
from ered_onnx._tasks.radar.local import DETAIL, DISTRICT, FIELD, NEAR, local_mean, ramp, smooth
from ered_onnx._types import Array

#: The context that a tile needs, beyond which the weights of the local means are negligible.
REACH = 72
# The variances of detail and of a mean over a FIELD, after despeckling pure speckle, as fractions
# of `Date.noise`.
_DETAIL_LEFT, _LEVEL_LEFT = 1e-3, 1 / (1.5 * FIELD) ** 2
# The variance that speckle may leave in a date's own estimate of rough ground, times its ENL.
_ALONE_LEFT = 0.6
# A date is restored alone up to the first correlation with the others' detail, and wholly from the
# ground above the second. Detail is clipped, or one ship would decide for a district.
_RELATED, _HIGHEST_DETAIL = (0.15, 0.7), 0.4
# It is also restored from the ground where its change has less detail than the first multiple of
# `_chance_detail`, and in part up to the second.
_UNCHANGED = (1.0, 3.0)
# The log likelihood ratios at which a date's pixels begin to reject an estimate, and wholly do.
# A point target needs less, as there are few to raise a false alarm.
_REJECTED, _TARGET_REJECTED = (8.0, 14.0), (3.0, 6.0)
_ROWS = 64  # that are sorted at once


@dataclass(frozen=True)
class Date:
    #: Gives the observed intensity, with NaN at nodata. All dates at once would take much memory.
    intensity: Callable[[], Array]
    #: Its estimate without the other dates.
    alone: Array
    #: Where `alone` is a point target that was passed through.
    targets: Array
    looks: float
    correlation: tuple[float, float]
    #: From an intensity with this date's speckle to its log reflectivity.
    despeckle: Callable[[Array], Array]
    #: Whether it is a copy of an earlier date, and so has nothing to add to the ground.
    repeat: bool

    @property
    def noise(self) -> float:
        """The variance of white noise whose means over many pixels vary as the speckle's do."""
        return math.prod(1 + 2 * rho for rho in self.correlation) / self.looks


def _robust_mean(dates: Sequence[Array]) -> Array:
    """The mean of the dates that are near their median."""
    middle = np.empty((2, *dates[0].shape), np.float32)
    for top in range(0, middle.shape[1], _ROWS):
        rows = np.sort(np.stack([date[top : top + _ROWS] for date in dates], 2))
        count = (~np.isnan(rows)).sum(2, keepdims=True)
        for half, place in zip(middle, ((count - 1) // 2, count // 2), strict=True):
            half[top : top + _ROWS] = np.take_along_axis(rows, place, 2)[..., 0]
    # The surroundings settle a tie, so a ship on one of two dates is not half there on both.
    median = local_mean(middle.mean(0), DETAIL).clip(*middle)
    total, weights = np.ones_like(median) / 10, np.ones_like(median) / 10
    for date in dates:
        gap = date - median
        weight = np.nan_to_num(np.exp(-(gap * gap) * (gap * gap) / 2))
        total += weight * np.exp(np.nan_to_num(gap).clip(max=5))
        weights += weight
    return median + np.log(total / weights)


def _ground(
    dates: Sequence[Date], changes: Iterable[Array], despeckle: DespeckleMean, draft: bool
) -> Array:
    pairs = zip(dates, changes, strict=True)
    steady = ((x.intensity() * np.exp(-change), x.looks) for x, change in pairs if not x.repeat)
    return shared_ground(steady, dates[0].alone.shape, despeckle, draft)


def _shrunk(values: Array, energy: Array, noise: float) -> Array:
    """Wiener-filter values, to zero where their local energy is no more than that of noise."""
    return values * (1 - noise / np.maximum(energy, noise))


def _chance_detail(date: Date, count: int) -> float:
    """The energy that the detail of a change may have by chance, on one of `count` dates."""
    return _DETAIL_LEFT * date.noise * math.log(count)


def _significant(date: Date, change: Array, count: int) -> Array:
    """The part of the change of one of `count` dates that its speckle cannot explain."""
    level = local_mean(change, FIELD)
    detail = change - level
    energy = local_mean(detail**2, FIELD) + local_mean(detail**2, NEAR) / 8
    chance = 2 * math.log(count) * _LEVEL_LEFT * date.noise
    level = _shrunk(level, local_mean(level**2, FIELD), chance)
    return level + _shrunk(detail, energy, _chance_detail(date, count))


def _detail(logs: Array) -> Array:
    return np.nan_to_num(logs - local_mean(logs, DETAIL))


def _unchanged(date: Date, change: Array, count: int) -> Array:
    """Rate from 0 to 1 how surely a date differs from the ground only by a smooth gain."""
    energy = smooth(_detail(change) ** 2, FIELD)
    return 1 - ramp(energy / _chance_detail(date, count), _UNCHANGED)


def _related(date: Date, details: Array, count: Array) -> Array:
    """Rate from 0 to 1 how well a date's detail correlates with that of the others.

    `details` is the sum of the detail of the `count` dates that each pixel has.
    """
    own = _detail(date.alone)
    others = (details - own) / np.maximum(count - 1, 1)
    own, others = (x.clip(-_HIGHEST_DETAIL, _HIGHEST_DETAIL) for x in (own, others))
    shared, first, second = (
        smooth(a * b, DISTRICT) for a, b in ((own, others), (own, own), (others, others))
    )
    # Dates that are all featureless agree.
    floor = _DETAIL_LEFT * date.noise
    return ramp((shared + floor) / (np.sqrt(abs(first * second)) + floor), _RELATED)


def _rejected(date: Date, estimate: Array, count: int) -> Array:
    """Rate from 0 to 1 how surely a date's 3×3 or 7×7 means are not `estimate` times speckle."""
    excess = np.nan_to_num(date.intensity() * np.exp(-estimate) - 1).clip(-1, 1e6)
    doubt = np.zeros_like(excess)
    for side in (3, 7):
        looks = date.looks * math.prod(
            side / (1 + 2 * rho * (1 - 1 / side)) for rho in date.correlation
        )
        # Mirrored pixels would count twice.
        mean = cv2.blur(excess, (side, side), borderType=cv2.BORDER_CONSTANT).clip(-0.999)
        found = ramp(looks * (mean - np.log1p(mean)) - math.log(count), _REJECTED)
        doubt = np.maximum(doubt, cv2.dilate(found, np.ones((side, side), np.uint8)))
    return np.maximum(doubt, cv2.blur(doubt, (3, 3)))


def _changed_targets(date: Date, usual: Array, count: int) -> Array:
    """Rate from 0 to 1 how surely a point target differs from its `usual` level on other dates."""
    gap, changed = (date.alone - usual)[date.targets], np.zeros_like(usual)
    pooled = np.logaddexp(gap, math.log(count - 1)) - math.log(count)
    evidence = date.looks * (count * pooled - gap) - math.log(count)
    changed[date.targets] = ramp(evidence, _TARGET_REJECTED)
    return changed


def together(dates: Sequence[Date], despeckle: DespeckleMean, results: Array) -> None:
    """Fill `results`, which is dates×H×W, with each date's estimate."""
    count, usual = len(dates), _robust_mean([date.alone for date in dates])
    gaps = ((date.alone - usual, _ALONE_LEFT / date.looks) for date in dates)
    changes = (_shrunk(gap, local_mean(gap**2, NEAR), noise) for gap, noise in gaps)
    ground = _ground(dates, changes, despeckle, draft=True)
    for date, result in zip(dates, results, strict=True):
        result[:] = date.despeckle(date.intensity() * np.exp(-ground))
    # What all changes have in common is an error of that ground.
    common = _robust_mean(list(results))
    for date, result in zip(dates, results, strict=True):
        result[:] = _significant(date, result - common, count)
        result += _changed_targets(date, usual, count) * (date.alone - usual - result)
    # The first changes held some of each date's speckle, and the ground lost it with them.
    ground = _ground(dates, results, despeckle, draft=False)

    details = sum((_detail(date.alone) for date in dates), np.zeros_like(ground))
    seen = sum((~np.isnan(date.alone) for date in dates), np.zeros_like(ground))
    for date, result in zip(dates, results, strict=True):
        weight = np.maximum(_unchanged(date, result, count), _related(date, details, seen))
        result += ground
        weight *= 1 - _rejected(date, result, count)
        weight *= 1 - _changed_targets(date, usual, count)
        result[:] = date.alone + weight * np.nan_to_num(result - date.alone)
