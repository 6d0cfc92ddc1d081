"""A blur that varies across the image: one kernel for each cell of a grid of equal cells."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._physics.kernels import as_kernel, normalised
from ered_onnx._types import Array
from ered_onnx.errors import InputError

MOST_CELLS = 16  # along each side
_FEATHER = 0.15  # each cell fades out over this share of its side, on either side of its border
_WIDEST_FEATHER = 40  # pixels


class GridKernel(np.ndarray):
    """To code that knows one kernel, it is that of the middle cell. Only this very array has the
    grid: its copies and whatever is computed from it do not."""

    #: rows×columns×h×w, each with sum 1.
    grid: Array | None = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (np.array, (self.tolist(),)) if self.grid is None else (grid_kernel, (self.grid,))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)


def grid_of(kernel: Any) -> Array | None:
    return kernel.grid if isinstance(kernel, GridKernel) else None


def stacked(kernels: list[list[Array]]) -> Array:
    """Pad rows of kernels with odd sides to one size about their centres, as one array."""
    shape = np.max([kernel.shape for row in kernels for kernel in row], 0)
    return np.array([[np.pad(k, (shape - k.shape)[:, None] // 2) for k in row] for row in kernels])


def grid_kernel(values: ArrayLike) -> Array:
    """A read-only `GridKernel`, from rows×columns×h×w values."""
    cells = np.asarray(values)
    if cells.ndim != 4 or not cells.size or max(cells.shape[:2]) > MOST_CELLS:
        raise InputError(
            f"a grid of PSFs must be rows×columns×height×width, with 1 to {MOST_CELLS} rows and "
            f"columns, not {'×'.join(map(str, cells.shape))}"
        )
    grid = stacked([[normalised(as_kernel(cell)) for cell in row] for row in cells])
    kernel = grid[len(grid) // 2, grid.shape[1] // 2].view(GridKernel)
    kernel.grid = grid
    kernel.flags.writeable = grid.flags.writeable = False
    return kernel


class Part(NamedTuple):
    """What one cell's kernel restores of a window."""

    kernel: Array
    window: tuple[slice, slice]
    #: Its share of each pixel there. The shares of all parts sum to 1.
    share: Array


def _shares(
    count: int, length: int, window: range, margin: int
) -> Iterator[tuple[int, slice, Array]]:
    """Yield each cell that a window meets along one axis: its span with a margin, and shares."""
    side, places = length / count, np.array(window) + 0.5
    feather = min(_FEATHER * side, _WIDEST_FEATHER)
    steps = ((places - side * np.arange(1, count)[:, None]) / (2 * feather) + 0.5).clip(0, 1)
    beyond = np.vstack([np.ones(len(places)), steps**2 * (3 - 2 * steps), np.zeros(len(places))])
    for cell, share in enumerate(beyond[:-1] - beyond[1:]):
        if (used := np.flatnonzero(share)).size:
            span = slice(max(used[0] - margin, 0), used[-1] + 1 + margin)
            yield cell, span, share[span].astype(np.float32)


def parts(grid: Array, shape: tuple[int, ...], rows: range, cols: range) -> Iterator[Part]:
    """Yield what each cell restores of a window, given by its rows and columns in the image."""
    axes = zip(grid.shape, shape, (rows, cols), (side + 8 for side in grid.shape[2:]), strict=False)
    for (row, down, first), (col, across, second) in product(*(_shares(*axis) for axis in axes)):
        yield Part(normalised(grid[row, col]), (down, across), np.outer(first, second))


def blended(pieces: list[Part], images: Sequence[Array], like: Array) -> Array:
    """The sum of each part's image times its share, in an array like `like`."""
    total = np.zeros_like(like)
    for part, image in zip(pieces, images, strict=True):
        total[part.window] += image * (part.share if image.ndim == 2 else part.share[..., None])
    return total
