"""Choosing the regions that a kernel is estimated from, in bounded time and memory."""

import heapq
import math
from collections.abc import Iterator
from itertools import product

import cv2
import numpy as np

from ered_onnx._psf.judge import LEAST_SIDE
from ered_onnx._psf.region import Region, smooth
from ered_onnx._types import Array, Windowed

_SIDE = 1500  # of a region
_PLACES = 4  # candidates along each side of the image
_CELL, _CELL_READ = 150, 700  # the least side of a grid's cell, and the most that is read of one


def grey_region(values: Array, ceiling: float, trimmed: bool = True) -> Region | None:
    """Turn pixels to grey, and fill those that are NaN. Returns None if all are.

    The region is `trimmed` to the bounding box of the others.
    """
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
    return region[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1] if trimmed else region


def without_clipped(region: Region) -> Region:
    """With holes for its invalid pixels and their rims; or as it is, if too little were left."""
    hidden = cv2.dilate(region.invalid, np.ones((5, 5))) > 0
    if hidden.mean() >= 0.5:
        return region
    rest = grey_region(np.where(hidden, np.nan, region.grey), math.inf)
    return rest if rest and rest.grey.shape == hidden.shape else region


def _spans(length: int, side: int, count: int) -> list[slice]:
    """`count` spans of this side, about the middles of equal parts of an axis."""
    middles = (np.arange(count) + 0.5) * length / count
    starts = (middles - side / 2).clip(0, length - side).astype(int)
    return [slice(start, start + side) for start in starts.tolist()]


def _regions(
    image: Windowed, ceiling: float, spans: list[list[slice]]
) -> Iterator[tuple[tuple[int, int], Region]]:
    for (row, rows), (col, cols) in product(*map(enumerate, spans)):
        region = grey_region(image[rows, cols], ceiling)
        if region and min(region.grey.shape) >= LEAST_SIDE:
            yield (row, col), region


def best_regions(image: Windowed, ceiling: float, side: int = 0, kept: int = 1) -> list[Region]:
    """Those with the most edges, of about this side. `ceiling` is the clipping level."""
    side, spans = side or _SIDE, []
    for length in image.shape[:2]:
        count = min(math.ceil(length / side - 0.25) or 1, _PLACES)
        spans.append(_spans(length, length if count == 1 else side, count))
    regions = (region for _, region in _regions(image, ceiling, spans))
    return heapq.nlargest(kept, regions, lambda region: region.edge_energy().sum((0, 1)).min())


def grid_cells(
    image: Windowed, ceiling: float, kernel_side: int
) -> tuple[tuple[int, int], dict[tuple[int, int], Region]]:
    """The rows and columns of a grid for kernels of this side, and the cells that are not holes."""
    side = max(_CELL, 4 * kernel_side, min(image.shape[:2]) // 3)
    rows, cols = (min(max(length // side, 1), _PLACES) for length in image.shape[:2])
    spans = [
        _spans(length, min(length // count, _CELL_READ), count)
        for length, count in zip(image.shape, (rows, cols), strict=False)
    ]
    return (rows, cols), dict(_regions(image, ceiling, spans))
