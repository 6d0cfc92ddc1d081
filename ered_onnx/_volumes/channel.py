"""One channel of a z-stack as it is read, and the sample from which it is measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ered_onnx._physics.volume.diffraction import Voxel
from ered_onnx._physics.volume.optics import Optics
from ered_onnx._records.decisions import Decisions
from ered_onnx._types import Array

Box = tuple[slice, ...]
_BLOCK, _MOST_BLOCKS = (48, 192, 192), 6


@dataclass(frozen=True, kw_only=True)
class StackChannel:
    """Its volumes at every time point, which share one record."""

    #: T×Z×Y×X.
    shape: tuple[int, ...]
    #: From a time point and a box to floats in the stored units.
    read: Callable[[int, Box], Array]
    #: Of its file, and its own among that file's runs.
    name: str = "the observation"
    page: str = ""
    #: Its place among the stack's channels, and their number.
    index: int = 0
    count: int = 1
    #: The greatest stored value of its type, or 1 for floats.
    full_scale: float = 1.0
    #: What the file states.
    voxel: Voxel | None = None
    optics: Optics = field(default_factory=Optics)

    def values(self, time: int, box: Box, nodata: float | str | None) -> Array:
        """With NaN wherever there is no data."""
        values = np.array(self.read(time, box), np.float32)
        values[np.isinf(values)] = np.nan
        if isinstance(nodata, float):
            values[values == np.float32(nodata)] = np.nan
        return values

    def sample(self, nodata: float | str | None) -> list[Array]:
        """A few blocks, the one that varies most first. Half are the busiest of a wider search."""
        sides = (1, *np.minimum(self.shape[1:], _BLOCK).tolist())
        starts = [
            np.linspace(0, length - side, math.ceil(length / side - 0.25)).astype(int)
            for length, side in zip(self.shape, sides, strict=True)
        ]
        places = np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(-1, 4)
        places = np.random.default_rng(0).permutation(places)[: 20 * _MOST_BLOCKS].tolist()

        def block(place: list[int], depth: int = sides[1]) -> Array:
            time, first, top, left = place
            first += (sides[1] - depth) // 2
            box = np.s_[first : first + depth, top : top + sides[2], left : left + sides[3]]
            return self.values(time, box, nodata)

        busiest = sorted(places, key=lambda place: -np.nan_to_num(block(place, 1)).std())
        chosen = busiest[: _MOST_BLOCKS // 2]
        chosen += [place for place in places if place not in chosen][: _MOST_BLOCKS // 2]
        return list(map(block, chosen))


def dark_counts(decided: Decisions) -> float:
    """The photons whose noise equals the read noise. Counts include them."""
    assert isinstance(decided.read_noise, float) and isinstance(decided.gain, float)
    return (decided.read_noise / decided.gain) ** 2


def as_counts(values: Array, decided: Decisions) -> Array:
    """From stored values to counts whose variance is their mean. NaN stays."""
    assert isinstance(decided.offset, float) and isinstance(decided.gain, float)
    return ((values - decided.offset) / decided.gain + dark_counts(decided)).clip(0)


def as_stored(counts: Array, decided: Decisions) -> Array:
    """The inverse of `as_counts`, for a result, which has no negative light."""
    assert isinstance(decided.offset, float) and isinstance(decided.gain, float)
    return (counts - dark_counts(decided)).clip(0) * decided.gain + decided.offset


def filled(counts: Array) -> Array:
    """Replace each NaN with the nearest count that is known."""
    missing = np.isnan(counts)
    if missing.all() or not missing.any():
        return np.nan_to_num(counts)
    from scipy.ndimage import distance_transform_edt

    return counts[tuple(distance_transform_edt(missing, None, False, True))]
