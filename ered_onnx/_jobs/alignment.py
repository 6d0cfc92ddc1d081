"""Placing dates on one grid, of which each may cover its own part."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ered_onnx._files.frames import Frame
from ered_onnx._types import Array, Windowed
from ered_onnx.errors import InputError

_TOLERANCE = 0.02  # pixels
#: The rows and the columns that a date covers.
Extent = tuple[range, range]


@dataclass(frozen=True)
class Placed:
    """A date on a larger grid, where it is NaN outside its extent."""

    values: Windowed
    extent: Extent
    shape: tuple[int, ...]

    def __getitem__(self, window: tuple[slice, slice], /) -> Array:
        asked = [range(side)[part] for side, part in zip(self.shape, window, strict=True)]
        down, across = map(overlap, asked, self.extent)
        if not down or not across:
            return np.full([len(span) for span in asked], np.nan, np.float32)
        values = self.values[_within(down, self.extent[0]), _within(across, self.extent[1])]
        margins = [
            (inner.start - outer.start, outer.stop - inner.stop)
            for inner, outer in zip((down, across), asked, strict=True)
        ]
        return np.pad(values, margins, constant_values=np.nan) if np.any(margins) else values


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _within(inner: range, outer: range) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)


def _kind(frame: Frame) -> str:
    """How the frame is georeferenced, in words."""
    geo = frame.geo
    if geo and not geo.transform.is_identity:
        return "a geotransform"
    if geo and geo.gcps[0]:
        return "control points"
    return "RPCs" if geo and geo.rpcs else "no georeferencing"


def _points(geo: Any) -> Array:
    return np.array([(p.row, p.col, p.x, p.y) for p in geo.gcps[0]])


def _shifts(frame: Frame, first: Frame) -> Array:
    """How far down and across some of the frame's pixels lie in `first`, or a ValueError."""
    kind, geo, base = _kind(frame), frame.geo, first.geo
    if kind != _kind(first):
        raise ValueError(f"it has {kind}, and not {_kind(first)}")
    if geo and base and kind == "a geotransform":
        if geo.crs != base.crs or base.transform.is_degenerate:
            raise ValueError("its coordinate system differs")
        corners = np.array([[0, frame.width, 0], [0, 0, frame.height], [1, 1, 1]])
        theirs, ours = (np.reshape(tuple(x.transform), (3, 3)) for x in (base, geo))
        return (np.linalg.solve(theirs, ours @ corners) - corners)[1::-1].T
    if geo and base and kind == "control points":
        own, others = _points(geo), _points(base)
        if own.shape != others.shape or not np.allclose(own[:, 2:], others[:, 2:], 1e-9, 1e-9):
            raise ValueError("its control points differ")
        return others[:, :2] - own[:, :2]
    if geo and base and kind == "RPCs" and geo.rpcs.to_dict() != base.rpcs.to_dict():
        raise ValueError("its RPCs differ")
    if (frame.height, frame.width) != (first.height, first.width):
        raise ValueError(f"it is {frame.width}×{frame.height}, not {first.width}×{first.height}")
    return np.zeros((1, 2))


def _extent(frame: Frame, first: Frame) -> Extent:
    shifts = _shifts(frame, first)
    if not np.ptp(shifts, 0).max() <= _TOLERANCE:
        raise ValueError("its pixels have another size or direction")
    row, col = (round(shift) for shift in shifts[0].tolist())
    if abs(shifts[0] - (row, col)).max() > _TOLERANCE:
        raise ValueError("it is {:.2f} pixels down and {:.2f} across".format(*shifts[0] + 0))
    return range(row, row + frame.height), range(col, col + frame.width)


def extents(frames: Sequence[Frame], names: Sequence[str]) -> list[Extent]:
    """Return each frame's extent in the first's pixels. One on another grid is refused by name."""
    found = []
    for frame, name in zip(frames, names, strict=True):
        try:
            found.append(_extent(frame, frames[0]))
        except ValueError as error:
            raise InputError(
                f"{name} is not on the grid of {names[0]}: {error}; co-register the dates first"
            ) from None
    # The first date is named last: it is more likely the other one that is out of place.
    for index in reversed(range(len(found))):
        others = found[:index] + found[index + 1 :]
        if others and not any(all(map(overlap, found[index], other)) for other in others):
            raise InputError(f"{names[index]} overlaps no other date")
    return found


def on_one_grid(found: Sequence[Extent]) -> tuple[list[Extent], tuple[int, int]]:
    """The extents on the smallest grid that holds them all, and its shape."""
    top, left = (min(extent[axis].start for extent in found) for axis in (0, 1))
    moved = [
        (range(down.start - top, down.stop - top), range(across.start - left, across.stop - left))
        for down, across in found
    ]
    return moved, (max(down.stop for down, _ in moved), max(across.stop for _, across in moved))
