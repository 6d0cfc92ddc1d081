"""Choosing the regions that a kernel is estimated from, in bounded time and memory."""

import math

import numpy as np

from ered_onnx._psf.region import Region, smooth
from ered_onnx._types import Array, Windowed

_SIDE = 1500  # of a region
_PLACES = 4  # candidates along each side of the image
_KEPT = 4


def grey_region(values: Array, ceiling: float) -> Region | None:
    """The grey bounding box of the pixels that are not NaN. None if there are none."""
    planes = np.moveaxis(np.atleast_3d(values), 2, 0)
    grey = np.asarray(sum(planes) / len(planes), np.float32)
    holes = np.isnan(grey)
    if holes.all():
        return None
    invalid, missing = np.logical_or.reduce(planes >= ceiling), None
    if holes.any():
        # Any fill will do that draws no edge of its own.
        known, light, fill = (~holes).astype(np.float32), np.nan_to_num(grey), np.nanmean(grey)
        for width in (12, 1.5):
            fill = (smooth(light, width) + 0.01 * fill) / (smooth(known, width) + 0.01)
        grey = np.where(holes, fill, grey)
        # Isolated holes count as valid once filled, or a few would mask the whole region.
        wide = holes & (smooth(known, 1.5) < 0.7)
        invalid, missing = invalid & ~holes | wide, wide.astype(np.float32)
    rows, cols = (np.flatnonzero(~holes.all(axis)) for axis in (1, 0))
    # A star far above white would outweigh all else.
    region = Region(grey.clip(-1, 2), (invalid | (grey > 2)).astype(np.float32), missing)
    return region[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]


def _spans(length: int, side: int) -> list[slice]:
    count = min(math.ceil(length / side - 0.25) or 1, _PLACES)
    side = length if count == 1 else side
    middles = (np.arange(count) + 0.5) * length / count
    starts = (middles - side / 2).clip(0, length - side).astype(int)
    return [slice(start, start + side) for start in starts.tolist()]


def best_regions(image: Windowed, ceiling: float, least: int) -> list[Region]:
    """Those with the most edges first, of side `least` or more. `ceiling` is the clipping level."""
    found: list[tuple[float, Region]] = []
    for rows in _spans(image.shape[0], _SIDE):
        for cols in _spans(image.shape[1], _SIDE):
            region = grey_region(image[rows, cols], ceiling)
            if region and min(region.grey.shape) >= least:
                found.append((float(region.edge_energy().sum((0, 1)).min()), region))
                found = sorted(found, key=lambda entry: -entry[0])[:_KEPT]
    return [region for _, region in found]
