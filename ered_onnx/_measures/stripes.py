"""Stripes: an offset of each whole row or column, as a sensor's amplifiers or a scan leave.

The steps between neighbouring rows are measured in eight blocks across the image. Stripes give all
blocks the same steps, at nearly every row. A horizon, a fence or a barcode gives a few large ones,
or gives them to only some blocks.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ered_onnx._types import Array, Windowed

_BLOCKS, _WIDEST = 8, 128  # across the image, and the pixels of each
_GLANCE = 256  # rows that are looked at before the whole image is
_SHORTEST = 48  # pixels, of a stripe and across them
_BAND = 1 << 20  # pixels that are read at once
_EDGE = 4.0  # a step of this many standard deviations belongs to the scene
_SHARED = 0.6  # how much of the other blocks' steps even the least striped block must have
# The least ratio of the steps to their own error; and that for smooth ones, as a lens leaves them
# of a weave or of courses of bricks.
_CLEAR = (2.5, 5.0)
_FAINTEST = 0.12  # the least ratio of the steps to the differences between single pixels
# As standard deviations where white is 1: the strongest stripes, and the strongest that may have
# any spectrum. Stronger ones count only as far as each row's offset is independent of the next's.
_STRONGEST, _STRONGEST_BANDS = 0.2, 0.08
_WITH_DETAIL = 0.06  # the share by which a row's detail may change with an offset of usual size
_SLOWEST = 0.04  # cycles a pixel, below which stripes are taken to be no stronger than there

#: The lines that have offsets.
Along = Literal["none", "rows", "columns", "both"]


@dataclass(frozen=True, eq=False)
class Stripes:
    """The offsets, H×C and W×C, where black is 0 and white 1. None where there are no stripes."""

    rows: Array | None
    columns: Array | None

    def removed(self, window: Array, top: int, left: int) -> Array:
        """Subtract them from an h×w[×3] window at this place, except where it is clipped."""
        import cv2

        planes = np.atleast_3d(window)
        offsets = np.zeros_like(planes)
        if self.rows is not None:
            offsets += self.rows[top : top + len(planes), None]
        if self.columns is not None:
            offsets += self.columns[left : left + planes.shape[1]]
        square = np.ones((5, 5), np.uint8)
        blank = cv2.dilate(window, square) == cv2.erode(window, square)
        clipped = cv2.dilate(blank.view(np.uint8), square)
        return np.where(clipped, window, window - offsets.reshape(window.shape))


def _deviation(values: Array) -> float:
    """Estimate a standard deviation about 0 from the median, which outliers do not move."""
    return float(np.median(abs(values))) / 0.6745


def _steps(plane: Array) -> tuple[Array, Array, float]:
    """Measure the step from each row to the next, in each block of an H×W plane with NaN for holes.

    Returns the steps and their weights, both H−1 × blocks, and the scatter of single pixels.
    """
    import cv2

    differences = np.diff(plane, axis=0)
    known = ~np.isnan(differences)
    differences[~known] = 0
    known &= cv2.blur(abs(differences), (5, 5)) > 1e-7  # what is clipped shows no stripes
    shape = (len(differences), _BLOCKS, -1)
    steps = np.median(differences, 1, keepdims=True)
    scatter = _deviation((differences - steps)[known]) if known.any() else 0.0
    for _ in range(2):
        # Calm parts of the scene tell the most.
        squares = known * (differences - steps) ** 2
        weights = known / (cv2.blur(squares, (9, 5)) + 0.1 * squares + 0.2 * scatter**2 + 1e-10)
        sums, totals = (x.reshape(shape).sum(2) for x in (weights * differences, weights))
        steps = sums.sum(1, keepdims=True) / (totals.sum(1, keepdims=True) + 1e-20)
    return sums / (totals + 1e-20), totals, scatter


def _mean(steps: Array, weights: Array) -> Array:
    return np.asarray((steps * weights).sum(1) / (weights.sum(1) + 1e-20))


def _errors(steps: Array, weights: Array) -> Array:
    """Return a sample of the mean steps' errors: half the difference between two sets of blocks.

    Those are the left and the right, or the inner and the outer where a scene is symmetric.
    """
    places = np.arange(_BLOCKS) - (_BLOCKS - 1) / 2
    differences = (
        _mean(steps[:, part], weights[:, part]) - _mean(steps[:, ~part], weights[:, ~part])
        for part in (places < 0, abs(places) < _BLOCKS / 4)
    )
    return max(differences, key=_deviation) / 2


def _are_shared(steps: Array, weights: Array, usual: Array) -> bool:
    """Whether each block that can tell has the steps that the others have, at the `usual` rows."""
    slopes = []
    for block in np.eye(_BLOCKS, dtype=bool):
        others = _mean(steps[:, ~block], weights[:, ~block]) * usual
        own, weight = steps[:, block][:, 0], weights[:, block][:, 0]
        if (weight > 0).mean() > 0.25:
            # The sign of the others' steps holds less of their error than their size does.
            votes = np.sign(others) * np.sqrt(weight)
            slopes.append((votes * own).sum() / ((votes * others).sum() + 1e-20))
    return len(slopes) >= _BLOCKS // 2 and min(slopes) > _SHARED


def _carry_detail(plane: Array, offsets: Array) -> bool:
    """Whether the detail along each row comes and goes with its offset, as in lines of type."""
    from scipy.ndimage import gaussian_filter1d

    detail = np.nan_to_num(abs(plane[:, 4:] - plane[:, :-4])).mean(1)
    usual = gaussian_filter1d(detail, 12)
    change = (detail - usual) / (usual + 1e-9)
    return bool(abs(change @ offsets) > _WITH_DETAIL * len(offsets) * offsets.std())


def _offsets(plane: Array, known: bool) -> Array | None:
    """Estimate the offset of each row of a plane. None if it has no stripes, unless `known` to."""
    from scipy.fft import dst, idct
    from scipy.ndimage import gaussian_filter1d

    by_block, weights, scatter = _steps(plane)
    steps = _mean(by_block, weights)
    steps -= np.median(steps)  # a slope of the scene
    size, errors = _deviation(steps), _errors(by_block, weights)
    usual = abs(steps) < _EDGE * size
    smooth = steps[1:] @ steps[:-1] > 0
    least = max(_CLEAR[bool(smooth)] * _deviation(errors), _FAINTEST * scatter, 1e-6)
    clear = least < size < 2**0.5 * _STRONGEST
    if not (known or (clear and usual.mean() > 0.95 and _are_shared(by_block, weights, usual))):
        return None
    # The sine transform of the steps is the cosine transform of the offsets, times this gain.
    frequencies = np.arange(1, len(plane)) / (2 * len(plane))
    gain, width = 2 * np.sin(np.pi * frequencies), max(len(plane) / 32, 4)
    found, error = (dst(x * usual, 1, norm="ortho") / gain for x in (steps, errors))
    total, scene = (gaussian_filter1d((x * gain) ** 2, width) / gain**2 for x in (found, error))
    power = np.maximum(total - scene, 0)
    slow = frequencies < _SLOWEST
    power[slow] = np.minimum(power[slow], np.median(power[~slow & (frequencies < 4 * _SLOWEST)]))
    if power.mean() > _STRONGEST_BANDS**2:
        independent = _deviation(found[frequencies > 0.25])
        if independent >= size / 4:
            power = np.minimum(power, 2 * independent**2)
        elif not known:
            return None
    # The slowest waves of a scene stand far above any smoothed spectrum.
    total[slow] = np.maximum(power + scene, gaussian_filter1d(found**2, 1.5))[slow]
    offsets = idct(np.append(0, -found * power / (total + 1e-30)), norm="ortho")
    return np.asarray(offsets, np.float32) if known or not _carry_detail(plane, offsets) else None


def _places(length: int) -> list[slice]:
    """Spread the blocks evenly along a side."""
    wide = min(length // _BLOCKS, _WIDEST)
    return [slice(x, x + wide) for x in np.linspace(0, length - wide, _BLOCKS).astype(int).tolist()]


def _planes(image: Windowed, axis: int, lines: range) -> Array:
    """Read the blocks of some rows, or with `axis` 1 of some columns, as C × lines × pixels."""
    places = _places(image.shape[1 - axis])
    if axis:
        parts = [image[rows, lines.start : lines.stop] for rows in places]
        strip = np.concatenate(parts).swapaxes(0, 1)
    else:
        step = max(_BAND // image.shape[1], 1)
        bands = (image[top : min(top + step, lines.stop), :] for top in lines[::step])
        strip = np.concatenate([np.hstack([band[:, x] for x in places]) for band in bands])
    return np.ascontiguousarray(np.moveaxis(np.atleast_3d(strip), 2, 0), np.float32)


def striped_along(image: Windowed) -> Along:
    """Tell which lines have offsets, in an image with black at 0, white at 1 and NaN for holes."""

    def is_striped(axis: int) -> bool:
        every = range(image.shape[axis])
        middle = every[max(len(every) - _GLANCE, 0) // 2 :][:_GLANCE]
        return all(
            _offsets(_planes(image, axis, lines).mean(0), False) is not None
            for lines in ([middle, every] if len(every) > 2 * _GLANCE else [every])
        )

    if min(image.shape[:2]) < _SHORTEST:
        return "none"
    rows, columns = is_striped(0), is_striped(1)
    return ("both" if columns else "rows") if rows else "columns" if columns else "none"


def measure_stripes(image: Windowed, along: Along) -> Stripes:
    """Measure the offsets of these lines, on the whole length of the image."""

    def offsets(axis: int, name: str) -> Array | None:
        if along not in (name, "both") or min(image.shape[:2]) < _SHORTEST:
            return None
        planes = _planes(image, axis, range(image.shape[axis]))
        return np.array([_offsets(plane, True) for plane in planes]).T

    return Stripes(offsets(0, "rows"), offsets(1, "columns"))
