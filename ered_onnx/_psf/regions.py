"""The parts of an image that its kernel is judged from. Their number and size are bounded."""

import math

import numpy as np

from ered_onnx._psf.scene import Scene, smooth
from ered_onnx._types import Array, Windowed

_SIDE = 1500  # of a region
_PLACES = 4  # candidates along each side of the image
_KEPT = 4


def _scene(values: Array, ceiling: float) -> Scene | None:
    """Of the smallest box that holds the observed pixels, if there are any."""
    planes = np.moveaxis(np.atleast_3d(values), 2, 0)
    grey = np.asarray(sum(planes) / len(planes), np.float32)
    holes = np.isnan(grey)
    if holes.all():
        return None
    spoilt = holes | np.logical_or.reduce(planes >= ceiling)
    if holes.any():
        # Any fill will do that draws no edge of its own.
        known, light, fill = (~holes).astype(np.float32), np.nan_to_num(grey), np.nanmean(grey)
        for width in (12, 1.5):
            fill = (smooth(light, width) + 0.01 * fill) / (smooth(known, width) + 0.01)
        grey = np.where(holes, fill, grey)
        # A stray hole is filled well enough, and a sprinkling of them would spoil everything.
        spoilt &= ~holes | (smooth(known, 1.5) < 0.7)
    rows, cols = (np.flatnonzero(~holes.all(axis)) for axis in (1, 0))
    # A star far above white would outweigh all else.
    scene = Scene(grey.clip(-1, 2), (spoilt | (grey > 2)).astype(np.float32))
    return scene[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]


def _spans(length: int, side: int) -> list[slice]:
    count = min(math.ceil(length / side - 0.25) or 1, _PLACES)
    side = length if count == 1 else side
    middles = (np.arange(count) + 0.5) * length / count
    starts = (middles - side / 2).clip(0, length - side).astype(int)
    return [slice(start, start + side) for start in starts.tolist()]


def regions(image: Windowed, ceiling: float, least: int) -> list[Scene]:
    """The richest first. Values from `ceiling` up are clipped. No side is under `least`."""
    found: list[tuple[float, Scene]] = []
    for rows in _spans(image.shape[0], _SIDE):
        for cols in _spans(image.shape[1], _SIDE):
            scene = _scene(image[rows, cols], ceiling)
            if scene and min(scene.grey.shape) >= least:
                found.append((float(scene.edge_energy().sum((0, 1)).min()), scene))
                found = sorted(found, key=lambda entry: -entry[0])[:_KEPT]
    return [scene for _, scene in found]
