"""One pass over an image of any size, which finds its extremes and keeps a sample of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._cores import one_ahead
from ered_onnx._types import Array, Windowed

SIDE, MOST_PATCHES = 64, 256  # of a patch, and how many: a megapixel in all
_BAND = 1 << 20  # pixels that are read at once
_FEW_HOLES = 0.02  # the share of a patch that may be filled in without changing its noise


@dataclass(frozen=True)
class Sample:
    #: Of all observed values. They are NaN if there is none.
    lowest: float
    highest: float
    #: Whether the image has three channels that are equal throughout.
    grey: bool
    #: Patches, N×h×w or N×h×w×3, drawn evenly from where the image is not blank. Holes are NaN.
    patches: Array
    #: The row and column of each patch's first pixel.
    corners: Array


def varies(patches: Array) -> Array:
    """Which patches have two different observed pixels."""
    pixels = patches.reshape(
        len(patches), math.prod(patches.shape[1:3]), math.prod(patches.shape[3:])
    )
    found = np.array((pixels[:, :64] < pixels[:, :1]).any((1, 2)))  # which settles most
    rest = pixels[~found]
    found[~found] = (np.fmin.reduce(rest, 1) < np.fmax.reduce(rest, 1)).any(1)
    return found


def _is_grey(band: Array) -> bool:
    return not any(
        (abs(part[..., 1:] - part[..., :1]) > 0).any() for part in (band[::16, ::16], band)
    )


def _extremes(band: Array) -> tuple[float, float]:
    low = band.min()
    if np.isnan(low):  # passing over holes takes several times as long
        return np.fmin.reduce(band, None), np.fmax.reduce(band, None)
    return low, band.max()


def _starts(length: int, side: int, to_edge: bool) -> Array:
    starts = np.arange(0, length - side + 1, side)
    return np.append(starts, length - side) if to_edge and length % side else starts


def draw_sample(
    image: Windowed, useful: Callable[[Array], Array] = varies, to_edges: bool = False
) -> Sample:
    """Read an image once, and return its extremes and a random sample of its patches.

    `useful` marks the patches that are worth keeping. The sample is the same in every run.

    Patches do not overlap, except that `to_edges` adds those which end on the far edges.
    """
    height, width, *channels = image.shape
    tall, wide = min(SIDE, height), min(SIDE, width)
    rows = tall * max(_BAND // (tall * width), 1)
    down, across = _starts(height, tall, to_edges), _starts(width, wide, to_edges)
    rng, lowest, highest, grey = np.random.default_rng(0), math.nan, math.nan, bool(channels)
    kept = np.empty((0, tall, wide, *channels), np.float32)
    corners, keys = np.empty((0, 2), int), np.empty(0)

    def read(top: int) -> tuple[int, Array, Array]:
        tops = down[(down >= top) & (down < top + rows)]
        return top, tops, image[top : max(top + rows, tops.max(initial=0) + tall), :]

    for top, tops, band in one_ahead(read, range(0, height, rows)):
        low, high = _extremes(band)
        lowest, highest = np.fmin(lowest, low), np.fmax(highest, high)
        grey = grey and _is_grey(band)
        if not len(tops):
            continue
        # Reservoir sampling: each patch gets a random key, and the lowest keys are kept.
        drawn = rng.random((len(tops), len(across)))
        i, j = np.nonzero(drawn < (keys[-1] if len(keys) == MOST_PATCHES else 1))
        cells = sliding_window_view(band, kept.shape[1:]).reshape(
            len(band) - tall + 1, -1, *kept.shape[1:]
        )
        patches = cells[tops[i] - top, across[j]]
        good = np.flatnonzero(useful(patches)) if len(patches) else i
        keys = np.append(keys, drawn[i, j][good])
        order = np.argsort(keys)[:MOST_PATCHES]
        if len(kept):
            patches, good = np.concatenate([kept, patches]), len(kept) + good
        places = np.stack([tops[i], across[j]], 1)[good - len(kept)]
        keys, corners = keys[order], np.concatenate([corners, places])[order]
        kept = patches[np.append(np.arange(len(kept)), good)[order]]
    return Sample(float(lowest), float(highest), grey, kept, corners)


def _cut(patches: Array, tall: int, wide: int) -> Array:
    count, down, across = len(patches), patches.shape[1] // tall, patches.shape[2] // wide
    cells = patches[:, : down * tall, : across * wide]
    cells = cells.reshape(count, down, tall, across, wide, *patches.shape[3:]).swapaxes(2, 3)
    return cells.reshape(-1, tall, wide, *patches.shape[3:])


def _holes(patches: Array) -> Array:
    return np.isnan(patches if patches.ndim == 3 else patches[..., 0])


def without_holes(patches: Array) -> Array:
    """Cut patches down to observed pixels alone, as large as the holes allow."""
    observed = int((~_holes(patches)).sum())
    if observed == math.prod(patches.shape[:3]):
        return patches
    for side in (64, 32, 16):
        cells = _cut(patches, *(min(side, n) for n in patches.shape[1:3]))
        cells = cells[_holes(cells).mean((1, 2)) <= _FEW_HOLES]
        if math.prod(cells.shape[:3]) >= min(observed / 2, 20_000) > 0:
            return _closed_up(cells)
    return _closed_up(_cut(patches, *cells.shape[1:3]))


def without_glare(patches: Array, brightest: float) -> Array:
    """Cut patches down to those with no value above `brightest`, unless too few would be left."""
    for side in (64, 32, 16):
        cells = _cut(patches, *(min(side, n) for n in patches.shape[1:3]))
        cells = cells[~(cells > brightest).reshape(len(cells), -1).any(1)]
        if 2 * cells.size >= patches.size:
            return cells
    return cells if 8 * cells.size >= patches.size else patches


def _closed_up(cells: Array) -> Array:
    """Close the holes of patches: each row's pixels move to its start, and are cut or mirrored."""
    holes = _holes(cells)
    counts = (~holes).sum(2, keepdims=True)
    width = max(int(np.median(counts)) if counts.size else 0, 1)
    usable = (2 * counts >= width).all((1, 2))
    cells, holes, counts = cells[usable], holes[usable], counts[usable]
    places = np.minimum(np.arange(width), 2 * counts - 1 - np.arange(width))
    order = np.take_along_axis(np.argsort(holes, 2, kind="stable"), places, 2)
    return np.take_along_axis(cells, order if cells.ndim == 3 else order[..., None], 2)
