"""Cutting a volume into tiles that fit in memory, and fading each into its neighbours."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from ered_onnx._physics.volume.convolution import MULTIPLES, Shape, grid_shape
from ered_onnx._records.decisions import Decisions
from ered_onnx._types import Array
from ered_onnx._volumes.channel import Box

#: Voxels in a tile's grid. Each takes about 55 bytes while it is solved.
MOST_VOXELS = 22_000_000
# What a tile sees beyond its core: for the denoiser, and at most for the PSF. Since its borders are
# open, it need not see all that the PSF reaches.
_FOR_DENOISER, _FOR_PSF = (6, 16, 16), (12, 24, 24)


@dataclass(frozen=True)
class Span:
    """A tile along one axis: what it reads, and those voxels' weights in the result."""

    window: slice
    weights: Array


def _spans(length: int, count: int, overlap: int, multiple: int) -> list[Span]:
    """The weights of all add up to 1. They change over the middle half of each overlap."""
    places = np.arange(length) + 0.5
    cuts = [round(length * k / count) for k in range(1, count)]
    rises = [((places - cut) / overlap + 0.5).clip(0, 1) for cut in cuts]
    rises = [np.ones(length), *rises, np.zeros(length)]
    spans = []
    for k, (start, stop) in enumerate(zip([0, *cuts], [*cuts, length], strict=True)):
        # On the same multiples as the whole volume, so that the network meets both alike.
        window = slice(
            max(start - overlap, 0) // multiple * multiple,
            min(math.ceil((stop + overlap) / multiple) * multiple, length),
        )
        spans.append(Span(window, (rises[k] - rises[k + 1])[window].astype(np.float32)))
    return spans


def layout(shape: Shape, decided: Decisions) -> list[tuple[Span, ...]]:
    """The tiles of a Z×Y×X volume. The record's `tile` limits the sides of their cores."""
    psf = decided.psf.values.shape if decided.psf else (1, 1, 1)
    overlaps = np.add(_FOR_DENOISER, np.minimum(np.array(psf) // 2, _FOR_PSF)).tolist()
    counts = [math.ceil(side / (decided.tile or side)) for side in shape]
    while True:
        axes = list(map(_spans, shape, counts, overlaps, MULTIPLES))
        largest = tuple(max(len(span.weights) for span in spans) for spans in axes)
        # Cut the axis along which the least is spent on overlap and margin.
        room = np.divide(shape, counts) / (2 * np.array(overlaps) + psf)
        if math.prod(grid_shape(largest, psf)) <= MOST_VOXELS or room.max() < 0.25:
            return list(product(*axes))
        counts[room.argmax()] += 1


def box_of(spans: tuple[Span, ...]) -> Box:
    return tuple(span.window for span in spans)


def weighted(result: Array, spans: tuple[Span, ...]) -> Array:
    depths, rows, cols = (span.weights for span in spans)
    return result * depths[:, None, None] * np.outer(rows, cols)
