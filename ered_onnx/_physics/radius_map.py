"""Defocus that changes with depth: a disk's radius for each cell of a fine grid of equal cells."""

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._physics import kernels
from ered_onnx._physics.kernel_grid import GridKernel, Part
from ered_onnx._types import Array
from ered_onnx.errors import InputError

MOST_CELLS, _MOST_RADII, _LARGEST = 512, 8, 100  # along a side; different ones; in pixels
_REACH = 8  # how many pixels a border between two radii may move, to lie on an edge of the scene
_FAINT = 0.03  # an edge with less contrast does not draw it
_STEEP = 1.5  # shares are stretched by this about a half, so that they reach 0 and 1


class MapKernel(GridKernel):
    """The disk of a map's commonest radius. Only this very array has the map."""

    #: rows×columns, with 0 for a cell that is left as it is.
    radii: Array | None = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (
            super().__reduce_ex__(protocol) if self.radii is None else (map_kernel, (self.radii,))
        )


def radii_of(kernel: Any) -> Array | None:
    """Return the map that a kernel carries, if it has one."""
    return kernel.radii if isinstance(kernel, MapKernel) else None


def _disk(radius: float) -> Array:
    return kernels.normalised(kernels.disk(radius))


def map_kernel(values: ArrayLike) -> MapKernel:
    """Check rows×columns radii, and return the read-only kernel that carries them."""
    radii = np.array(values)
    if radii.dtype.kind not in "uif" or radii.ndim != 2 or max(radii.shape) > MOST_CELLS:
        raise InputError(
            f"a map of radii must be rows×columns numbers, with up to {MOST_CELLS} of each"
        )
    used, counts = np.unique(radii[radii != 0], return_counts=True)
    if not (0 < len(used) <= _MOST_RADII and ((used > 0) & (used <= _LARGEST)).all()):
        raise InputError(
            f"a map of radii must hold 1 to {_MOST_RADII} different ones beside 0, "
            f"each positive and at most {_LARGEST}"
        )
    kernel = _disk(float(used[counts.argmax()])).view(MapKernel)
    kernel.radii = radii = radii.astype(np.float64)
    kernel.flags.writeable = radii.flags.writeable = False
    kernel.grid = np.asarray(kernel)[None, None]
    return kernel


def _nearness(count: int, length: int, window: range) -> Array:
    """Return the matrix that interpolates an axis's cells at the pixels of a window."""
    places = ((np.array(window) + 0.5) * count / length - 0.5).clip(0, count - 1)
    return (1 - abs(places[:, None] - np.arange(count))).clip(0).astype(np.float32)


def _guided(share: Array, guide: Array) -> Array:
    """Move a mask's borders to the edges of `guide`: the guided filter of He, Sun and Tang."""

    def mean(x: Array) -> Array:
        return cv2.blur(x, (_REACH + 1, _REACH + 1))

    level, part = mean(guide), mean(share)
    slope = (mean(guide * share) - level * part) / (mean(guide**2) - level**2 + _FAINT**2)
    return mean(slope) * guide + mean(part - slope * level)


def layers(
    radii: Array, shape: tuple[int, ...], rows: range, cols: range, observed: Array
) -> Iterator[Part]:
    """Yield what each radius restores of `observed`, a window of an image with this shape."""
    down, across = map(_nearness, radii.shape, shape, (rows, cols))
    guide, used = np.atleast_3d(observed).mean(2, dtype=np.float32), np.unique(radii).tolist()
    shares = np.array([down @ (radii == r) @ across.T for r in used])
    for _ in range(2):
        shares = (_STEEP * (np.array([_guided(x, guide) for x in shares]) - 0.5) + 0.5).clip(0, 1)
    shares[0] += shares.sum(0) == 0  # where many radii meet
    for radius, share in zip(used, shares / shares.sum(0), strict=True):
        if share.any():
            kernel = _disk(radius)
            margin = 2 * len(kernel) + 8
            spans = (np.flatnonzero(share.any(axis)) for axis in (1, 0))
            tall, wide = (slice(max(x[0] - margin, 0), x[-1] + 1 + margin) for x in spans)
            yield Part(kernel, (tall, wide), share[tall, wide])
