"""Despeckling co-registered dates together, after each has been despeckled alone.

A date is the ground that all dates share, times its own change. The ground is the despeckled mean
of the dates with their change divided out, so it has all their looks and none of their events. The
change is the despeckled ratio of a date to the ground, as in RABASAR (Zhao et al., 2019). A date
keeps its own estimate wherever the others have nothing to do with it, or its pixels say otherwise.

Estimates are logarithms of intensity, on one scale for all dates, and NaN at holes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ered_onnx._types import Array

# The sides of local means. Each is applied twice, so it reaches one side far.
_NEAR, _DETAIL, _FIELD, _DISTRICT = 5, 15, 29, 49
#: The context that the statistics below need, beyond which their weights are negligible.
REACH = 72
# The energy that despeckling leaves in pure speckle, as a share of the speckle's own.
_LEFT_OVER = 1e-3
# A date is restored alone up to the first correlation with the others' detail, and wholly from the
# ground above the second. Detail counts up to this height, or one ship would decide for a district.
_RELATED, _HIGHEST_DETAIL = (0.15, 0.7), 0.4
# The log likelihood ratios over which a date's pixels begin to overrule the ground, and wholly do.
_OVERRULED = (5.0, 10.0)
_ROWS = 64  # that are sorted at once


@dataclass(frozen=True)
class Date:
    #: Gives the observed intensity, with NaN at holes. All dates at once would take much memory.
    intensity: Callable[[], Array]
    alone: Array
    #: Where `alone` is a point target that was passed through.
    targets: Array
    looks: float
    correlation: tuple[float, float]
    #: From an intensity with this date's speckle to its log reflectivity.
    despeckle: Callable[[Array], Array]

    @property
    def noise(self) -> float:
        """The speckle's variance as a mean over many pixels feels it."""
        return math.prod(1 + 2 * rho for rho in self.correlation) / self.looks


def _smooth(values: Array, side: int) -> Array:
    return cv2.blur(cv2.blur(values, (side, side)), (side, side))


def _local_mean(values: Array, side: int) -> Array:
    """Of what is not NaN."""
    known = ~np.isnan(values)
    if known.all():
        return _smooth(values, side)
    share = _smooth(known.astype(np.float32), side)
    return _smooth(np.where(known, values, 0), side) / np.maximum(share, 1e-6)


def _ramp(values: Array, ends: tuple[float, float]) -> Array:
    return ((values - ends[0]) / (ends[1] - ends[0])).clip(0, 1)


def _usual(dates: Sequence[Date]) -> Array:
    """The mean of the dates that are near their median."""
    middle = np.empty((2, *dates[0].alone.shape), np.float32)
    for top in range(0, middle.shape[1], _ROWS):
        rows = np.sort(np.stack([date.alone[top : top + _ROWS] for date in dates], 2))
        count = (~np.isnan(rows)).sum(2, keepdims=True)
        for half, place in zip(middle, ((count - 1) // 2, count // 2), strict=True):
            half[top : top + _ROWS] = np.take_along_axis(rows, place, 2)[..., 0]
    # The surroundings settle a tie, so a ship on one of two dates is not half there on both.
    median = _local_mean(middle.mean(0), _DETAIL).clip(*middle)
    total, weights = np.ones_like(median) / 10, np.ones_like(median) / 10
    for date in dates:
        gap = date.alone - median
        weight = np.nan_to_num(np.exp(-(gap * gap) * (gap * gap) / 2))
        total += weight * np.exp(np.nan_to_num(gap).clip(max=5))
        weights += weight
    return median + np.log(total / weights)


def _ground(
    dates: Sequence[Date], changes: Iterator[Array], despeckle: Callable[[Array, Array], Array]
) -> Array:
    total, looks, count = np.zeros((3, *dates[0].alone.shape), np.float32)
    for date, change in zip(dates, changes, strict=True):
        steady = date.intensity() * np.exp(-change)
        seen = ~np.isnan(steady)
        total += np.where(seen, date.looks * steady, 0)
        looks += np.float32(date.looks) * seen
        count += seen
    looks[count < 2] = np.nan
    return despeckle(total / looks, _local_mean(looks, _NEAR) + 0 * looks)


def _change(date: Date, ground: Array) -> Array:
    """Its detail is shrunk where there is no more of it than pure speckle would leave."""
    change = date.despeckle(date.intensity() * np.exp(-ground))
    level = _local_mean(change, _FIELD)
    detail = change - level
    energy = _local_mean(detail**2, _FIELD) + _local_mean(detail**2, _NEAR) / 8
    return level + detail * energy / (energy + _LEFT_OVER * date.noise)


def _detail(date: Date) -> Array:
    return np.nan_to_num(date.alone - _local_mean(date.alone, _DETAIL))


def _kinship(date: Date, details: Array, count: Array) -> Array:
    """From 0 to 1. `details` is the sum over the `count` dates at each pixel."""
    own = _detail(date)
    others = (details - own) / np.maximum(count - 1, 1)
    own, others = (x.clip(-_HIGHEST_DETAIL, _HIGHEST_DETAIL) for x in (own, others))
    shared, first, second = (
        _smooth(a * b, _DISTRICT) for a, b in ((own, others), (own, own), (others, others))
    )
    # Dates that are all featureless agree.
    floor = _LEFT_OVER * date.noise
    return _ramp((shared + floor) / (np.sqrt(abs(first * second)) + floor), _RELATED)


def _overruled(date: Date, estimate: Array) -> Array:
    """From 0 to 1: how surely small means of pixels are no speckle on `estimate`."""
    ratio = np.nan_to_num(date.intensity() * np.exp(-estimate), nan=1).clip(0, 1e6)
    doubt = np.zeros_like(ratio)
    for side in (3, 7):
        looks = date.looks * math.prod(
            side / (1 + 2 * rho * (1 - 1 / side)) for rho in date.correlation
        )
        mean = cv2.blur(ratio, (side, side)).clip(1e-3)
        found = _ramp(looks * (mean - 1 - np.log(mean)), _OVERRULED)
        doubt = np.maximum(doubt, cv2.dilate(found, np.ones((side, side), np.uint8)))
    return np.maximum(doubt, cv2.blur(doubt, (3, 3)))


def together(
    dates: Sequence[Date], despeckle: Callable[[Array, Array, bool], Array], results: Array
) -> None:
    """Fill `results`, a plane for each date.

    `despeckle` takes a mean of dates, their looks at each pixel, and whether a draft will do.
    """
    usual = _usual(dates)
    changes = (date.alone - usual for date in dates)
    ground = _ground(dates, changes, lambda mean, looks: despeckle(mean, looks, True))
    for date, result in zip(dates, results, strict=True):
        result[:] = _change(date, ground)
    # The first changes held some of each date's speckle, and the ground lost it with them.
    ground = _ground(dates, iter(results), lambda mean, looks: despeckle(mean, looks, False))

    details = sum((_detail(date) for date in dates), np.zeros_like(ground))
    count = sum((~np.isnan(date.alone) for date in dates), np.zeros_like(ground))
    for date, result in zip(dates, results, strict=True):
        result += ground
        weight = _kinship(date, details, count) * (1 - _overruled(date, result)) * ~date.targets
        result[:] = date.alone + weight * np.nan_to_num(result - date.alone)
