"""Finding what was drawn on an image after it was blurred: bars, frames, captions, time stamps.

No blur explains their edges, so a deconvolution that keeps them rings far into the image.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import fft

from ered_onnx._physics.tone import NONE, SRGB
from ered_onnx._types import Array, Windowed

_LARGEST, _SMALLEST = 64_000_000, 48  # pixels of an image that is searched, and its shorter side
_BAND = 1 << 20  # pixels that are read at once
_NESTED = 3  # frames within each other
_WIDEST = 0.4  # of a bar, as a share of the image's side
_PLAIN = 0.7  # the share of a bar's row that has its colour. The rest may hold subtitles
# Between neighbours at the edge of a letter, in levels of 255: usually, where the scene has strong
# edges too, and for faint letters.
_JUMPS = 50, 80, 30
_MOST_TEXT = 0.15  # the share of an image that captions may cover
_UNEXPLAINED = 0.011  # the least RMS residual of a caption after a Wiener filter, where white is 1


class Box(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int

    @property
    def window(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, by: int, shape: tuple[int, ...]) -> "Box":
        """Return the box made larger on each side, within an image of this shape."""
        bottom, right = min(self.bottom + by, shape[0]), min(self.right + by, shape[1])
        return Box(max(self.top - by, 0), bottom, max(self.left - by, 0), right)


def covered(boxes: tuple[Box, ...], rows: range, cols: range) -> Array:
    """The mask of the pixels that lie in a box, for a window with these rows and columns."""
    mask = np.zeros((len(rows), len(cols)), bool)
    for top, bottom, left, right in boxes:
        down = slice(max(top - rows.start, 0), max(bottom - rows.start, 0))
        mask[down, max(left - cols.start, 0) : max(right - cols.start, 0)] = True
    return mask


def find_overlays(image: Windowed, lossy: bool) -> tuple[tuple[Box, ...], tuple[Box, ...]]:
    """The bars of an image with white at 1, and likely captions, for `is_unblurred` to confirm."""
    height, width = image.shape[:2]
    if height * width > _LARGEST or min(height, width) < _SMALLEST:
        return (), ()
    planes = np.empty((len(_views(image[:1, :1])), height, width), np.uint8)
    grey, step = planes[0], max(_BAND // width, 1)
    for top in range(0, height, step):
        for plane, band in zip(planes, _views(image[top : top + step, :]), strict=True):
            # Levels run from 1 to 255, which leaves 0 for holes.
            plane[top : top + step] = np.fmax(254 * band.clip(0, 1) + 1.5, 0)
    inner = Box(0, height, 0, width)
    for _ in range(_NESTED):
        part = grey[inner.window]
        depths = [_bar_depth(x, lossy) for x in (part, part[::-1], part.T, part.T[::-1])]
        if not any(depths):
            break
        inner = Box(*(np.multiply(depths, (1, -1, 1, -1)) + inner).tolist())
    top, bottom, left, right = inner
    sides = [(0, top, 0, width), (bottom, height, 0, width), (0, height, 0, left)]
    bars = [Box(*side) for side in (*sides, (0, height, right, width))]
    steps = [_steps(plane[inner.window]) for plane in planes]
    # Each try may see only a part of a line, where that stands out from the scene.
    found = {
        box for j in _JUMPS for down, across in steps for box in _captions(down > j, across > j)
    }
    captions = (
        Box(*np.add(box, (top, top, left, left)).tolist()).grown(2 + 2 * lossy, grey.shape)
        for box in sorted(found)
    )
    return tuple(bar for bar in bars if grey[bar.window].any()), tuple(captions)


def _views(image: Array) -> list[Array]:
    """Return an image's grey, and its blue, which shows a yellow time stamp on a pale scene."""
    if image.ndim == 2:
        return [image]
    return [image @ np.array([0.3, 0.59, 0.11], np.float32), image[..., 2]]


def _bar_depth(grey: Array, lossy: bool) -> int:
    """How many of the first rows have one colour, if the image then begins in a single step."""
    rows = grey[: int(_WIDEST * len(grey)), :: max(grey.shape[1] // 256, 1)]
    rank, ringing = int(_PLAIN * rows.shape[1]), 8 if lossy else 0
    deviations = abs(rows.astype(np.int16) - np.sort(rows[0])[rows.shape[1] // 2])
    if np.sort(deviations[0])[rank] > ringing:
        return 0
    levels = np.sort(deviations)[:, rank]
    first = int((levels > ringing).argmax())
    if not 0 < first < len(rows) - 3:
        return 0
    if levels[first + 1] <= max(4 * levels[: max(first - 1, 1)].max(), 3 * ringing, 1):
        return 0
    # Resizing or compression may have spread the step over one more row.
    for depth in (first, first + 1):
        edge, inside = deviations[depth], deviations[depth + 2]
        if np.median(edge / np.maximum(inside, 1)) > 0.8:
            return depth
    return 0


def _steps(grey: Array) -> tuple[Array, Array]:
    """The size of the step from the pixel above, and from that on the left. It is 0 at a hole."""

    def step(other: Array) -> Array:
        low = np.minimum(grey[1:, 1:], other)
        return (np.maximum(grey[1:, 1:], other) - low) * (low > 0)

    return step(grey[:-1, 1:]), step(grey[1:, :-1])


def _captions(down: Array, across: Array) -> Iterator[Box]:
    """Yield the boxes of rows of marks in two masks of sharp edges, if few edges lie elsewhere."""
    if min(np.count_nonzero(down), np.count_nonzero(across)) < 30:
        return
    import cv2

    gap = max(min(down.shape) // 30, 9)  # between the words of a line
    marks = (down | across).astype(np.uint8)
    joined = cv2.morphologyEx(marks, cv2.MORPH_CLOSE, np.ones((3, gap | 1), np.uint8))
    found, inside = [], 0
    stats = cv2.connectedComponentsWithStats(joined)[2][1:]
    for left, top, wide, tall, area in stats[stats[:, 3] >= 6].tolist():
        box = Box(top, top + tall + 1, left, left + wide + 1)
        least = min(np.count_nonzero(edge[box.window]) for edge in (down, across))
        if wide >= 2.5 * tall and area > 0.4 * wide * tall and least > 0.7 * wide:
            found.append(box)
            inside += int(marks[box.window].sum())
    if sum(marks[box.window].size for box in found) < _MOST_TEXT * marks.size:
        yield from found if 2 * inside > np.count_nonzero(marks) else ()


def is_unblurred(image: Windowed, box: Box, kernel: Array) -> bool:
    """Whether a box holds detail that the kernel would have removed, with or without a curve."""
    around = box.grown(2 * max(kernel.shape), image.shape)
    inside = Box(*np.subtract(box, (around.top,) * 2 + (around.left,) * 2).tolist())
    return any(_unexplained(x, inside, kernel) > _UNEXPLAINED for x in _views(image[around.window]))


def _unexplained(stored: Array, box: Box, kernel: Array) -> float:
    stored = np.nan_to_num(stored, nan=float(np.nanmean(stored)))
    # Mirrored, so that the window's own sides are no edges.
    stored = np.pad(stored, [(0, side) for side in stored.shape], "symmetric")
    down, across = fft.fftfreq(len(stored))[:, None], fft.rfftfreq(stored.shape[1])
    damping = 4e-3 * (np.sin(np.pi * down) ** 2 + np.sin(np.pi * across) ** 2)
    rejected = damping / (abs(fft.rfft2(kernel, stored.shape)) ** 2 + damping)
    spectra = (fft.rfft2(curve.decode(stored)) * rejected for curve in (NONE, SRGB))
    return min(float(fft.irfft2(x, stored.shape)[box.window].std()) for x in spectra)
