"""Hot and dead pixels: single ones that no line or edge through them explains."""

from dataclasses import dataclass

import numpy as np

from ered_onnx._types import Array

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# A star's centre stands out by up to this many times the difference between its directions.
# Nothing dark is as sharp.
_BRIGHTEST, _DARKEST = 8, 3


def rough_noise(patches: Array) -> float:
    """A quick standard deviation, from the finest diagonal detail of N×h×w[×3] patches."""
    cells = patches[:16, : patches.shape[1] // 2 * 2, : patches.shape[2] // 2 * 2]
    rows = cells[:, ::2] - cells[:, 1::2]
    detail = abs(rows[:, :, ::2] - rows[:, :, 1::2]) / 2
    detail = detail[~np.isnan(detail)]
    return float(np.median(detail)) / 0.6745 if detail.size else 0.0


@dataclass(frozen=True)
class DefectTest:
    """The numbers are in the units of the images that are tested."""

    #: The least difference from its surroundings that the scene cannot give a single pixel.
    least: float
    noise: float
    #: What photon noise adds to the variance for each unit of brightness.
    gain: float = 0.0

    def find(self, images: Array) -> Array:
        """The defects of N×H×W or N×H×W×3 images, as an N×H×W mask. Holes are NaN."""
        found = np.zeros(images.shape[:3], bool)
        height, width = images.shape[1:3]
        if min(height, width) < 3 or not found.size:
            return found
        values, least = images.reshape(*found.shape, -1), max(self.least, 6 * self.noise)
        # A defect is far from a neighbour in its row, which few other pixels are.
        calm = abs(np.diff(values, axis=2)) <= least
        calm = np.concatenate([calm, calm[:, :, -1:]], 2)
        if calm.all():
            return found
        suspects = np.flatnonzero(~calm.ravel() & ~np.isnan(values.ravel()))
        number, row, col, channel = np.unravel_index(suspects, values.shape)

        def neighbour(down: int, across: int) -> Array:
            rows = height - 1 - abs(height - 1 - abs(row + down))  # mirrored at both ends
            cols = width - 1 - abs(width - 1 - abs(col + across))
            return values[number, rows, cols, channel]

        pairs = np.array([(neighbour(i, j), neighbour(-i, -j)) for i, j in _DIRECTIONS])
        own, means = neighbour(0, 0), pairs.mean(1)
        # The mean of two opposite neighbours follows any slope, and any line in that direction.
        low, high = np.fmin.reduce(means), np.fmax.reduce(means)
        noise = np.sqrt(self.noise**2 + self.gain * np.fmax(own, high).clip(0))
        least = np.maximum(least, 6 * noise)
        structure = np.maximum(high - low - 3 * self.noise, 0)
        excess = np.maximum(own - high - _BRIGHTEST * structure, low - own - _DARKEST * structure)
        # A pixel on a hard edge is far from those means too, but near half of its neighbours.
        apart = np.fmin.reduce(abs(pairs - own), (0, 1))
        # At the frame, the tip of something beyond it looks the same.
        framed = (row % (height - 1) == 0) | (col % (width - 1) == 0)
        defect = np.minimum(excess, 2 * apart) > np.where(framed, 3 * least, least)
        defect &= np.isnan(means).sum(0) <= 1
        found[number[defect], row[defect], col[defect]] = True
        return found
