"""Whether a file's pages are the planes of one z-stack or time series, where it does not say."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ered_onnx._types import Array, Windowed

_SIDE, _CELL = 512, 8  # of the middle window that is read, and of the cells that it is reduced to
_CLEAR = 4.0  # times the variance of noise alone, from which steps between cells show a scene
_ALIKE = 0.5  # the least correlation of those steps, from one plane to the next
_NOISIER = 1.5  # times its neighbour's noise, which no plane of a stack has


@dataclass(frozen=True)
class Glance:
    """A page in brief."""

    #: The differences between neighbouring cells.
    steps: Array
    noise: float

    @property
    def detail(self) -> float:
        """The mean square of the steps, which is highest in the plane of best focus."""
        return float(np.mean(self.steps**2)) if self.steps.size else 0.0

    @property
    def shows_scene(self) -> bool:
        return self.detail > _CLEAR * 2 * (self.noise / _CELL) ** 2


def glance_at(page: Windowed) -> Glance:
    """Read the middle of a page, and keep its coarse structure and its noise."""
    top, left = (max(side - _SIDE, 0) // 2 for side in page.shape[:2])
    window = page[top : top + _SIDE, left : left + _SIDE]
    grey = np.atleast_3d(window).mean(2, dtype=np.float64)
    rows, cols = (side // _CELL for side in grey.shape)
    cells = grey[: rows * _CELL, : cols * _CELL].reshape(rows, _CELL, cols, _CELL).mean((1, 3))
    steps = np.concatenate([np.diff(cells, axis=axis).ravel() for axis in (0, 1)])
    # The mean of the finest detail. Its median would jump with whole numbers of a few photons.
    finest = abs(np.diff(np.diff(grey, axis=0), axis=1)) / 2
    finest = finest[~np.isnan(finest)]
    noise = math.sqrt(math.pi / 2) * float(finest.mean()) if finest.size else 0.0
    return Glance(np.nan_to_num(steps), noise)


def _continues(glance: Glance, previous: Glance, scene: Glance | None) -> bool:
    """Tell whether a page goes on from the `previous`, and from the last that showed a `scene`."""
    low, high = sorted((glance.noise, previous.noise))
    if high > _NOISIER * low or not glance.steps.size:
        return False
    if scene is None or not glance.shows_scene:
        return True
    return bool(
        np.mean(glance.steps * scene.steps) > _ALIKE * (glance.detail * scene.detail) ** 0.5
    )


def runs_of_planes(glances: Sequence[Glance]) -> list[range]:
    """Cut a sequence of pages of one size wherever the scene or the noise changes abruptly."""
    starts, scene = [0], None
    for number, glance in enumerate(glances):
        if number and not _continues(glance, glances[number - 1], scene):
            starts.append(number)
            scene = None
        scene = glance if glance.shows_scene else scene
    return [range(*ends) for ends in zip(starts, [*starts[1:], len(glances)], strict=True)]
