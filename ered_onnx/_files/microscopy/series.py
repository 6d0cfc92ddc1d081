"""Presenting what a microscope's library reads as frames, with an OME description."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from ered_onnx._files.frames import Frame
from ered_onnx._files.limits import check_pixel_limit, check_size
from ered_onnx._files.microscopy import ome
from ered_onnx._files.microscopy.hyperstack import Channel, Hyperstack, numbered
from ered_onnx._physics.volume.diffraction import Voxel
from ered_onnx._types import Array

_MOST_PLANES = 1_000_000


@dataclass(frozen=True)
class Series:
    """One hyperstack of a file: a scene, a position or a tile of a mosaic."""

    name: str
    #: T, C, Z, Y and X.
    shape: tuple[int, ...]
    #: From a time point, a channel and a depth to that plane.
    plane: Callable[[int, int, int], Array]
    channels: Sequence[Channel]
    voxel: Voxel | None
    interval: float | None = None
    bits: int | None = None


def frames_of(series: Sequence[Series], title: str) -> list[Frame]:
    """Every plane of a file in the format `title`, with depth counting fastest."""
    if not series:
        raise ValueError("it holds no image")
    if sum(np.prod(each.shape[:3], dtype=float) for each in series) > _MOST_PLANES:
        raise ValueError(f"it has more planes than the limit of {_MOST_PLANES:,}")
    check_pixel_limit(int(sum(np.prod(each.shape, dtype=float) for each in series)))
    lock = threading.Lock()

    @lru_cache(1)
    def plane(number: int, place: tuple[int, ...]) -> Array:
        found = np.asarray(series[number].plane(*place))
        if found.shape != series[number].shape[3:]:
            raise ValueError("it is in colour, or damaged; export its channels as TIFF")
        return found.astype(found.dtype.newbyteorder("="))

    def read(number: int, place: tuple[int, ...], rows: slice, cols: slice) -> Array:
        with lock:
            return plane(number, place)[rows, cols, None].copy()

    frames: list[Frame] = []
    stacks = []
    for number, each in enumerate(series):
        *counts, height, width = each.shape
        check_size(height, width)
        # The last plane, so that a file that is cut short shows now.
        dtype = plane(number, tuple(count - 1 for count in counts)).dtype
        dots = (1e4 / each.voxel[2], 1e4 / each.voxel[1], 3) if each.voxel else None
        channels = (*each.channels, *[Channel()] * counts[1])[: counts[1]]
        planes = numbered("TCZ", dict(zip("TCZ", counts, strict=True)), len(frames))
        bits = each.bits if dtype.kind != "f" else None
        stacks.append(Hyperstack(planes, channels, each.name, each.voxel, each.interval, bits))
        frames += [
            Frame(height, width, dtype, partial(read, number, place), linear=True, resolution=dots)
            for place in np.ndindex(*counts)
        ]
    dropped = (f"{title} metadata other than the voxel size, channels and optics",)
    frames[0] = replace(frames[0], description=ome.described(stacks, frames), dropped=dropped)
    return frames
