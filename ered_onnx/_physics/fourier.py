"""Half spectra of real planes, over the last two axes."""

import math
from functools import lru_cache
from itertools import count

import numpy as np

from ered_onnx._types import Array

Grid = tuple[int, int]
# SciPy's transforms use every core, but importing them takes longer than a small picture's work.
_THREADED_FROM = 700_000  # values


def fast(length: int) -> int:
    """The next length whose only prime factors are 2, 3 and 5."""
    return next(n for n in count(length) if pow(30, 64, n) == 0)


def _transform(name: str, values: Array, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    if values.size >= _THREADED_FROM:
        from scipy import fft

        return getattr(fft, name)(values, shape, axes, workers=-1)
    values = np.ascontiguousarray(values)  # NumPy's result would keep any other layout
    if name.startswith("i"):
        return getattr(np.fft, name)(values, shape, axes)
    # Without a scaling, NumPy transforms single precision in double, at half the speed.
    spectrum = getattr(np.fft, name)(values, shape, axes, "ortho")
    spectrum *= math.sqrt(math.prod(shape))
    return spectrum


def forward(planes: Array, grid: Grid | None = None) -> Array:
    """The spectrum of `planes`, padded with zeros to `grid`."""
    return _transform("rfftn", planes, grid or planes.shape[-2:], (-2, -1))


def inverse(spectrum: Array, grid: Grid) -> Array:
    return _transform("irfftn", spectrum, grid, (-2, -1))


def along(values: Array, axis: int, inverse: bool = False) -> Array:
    """The complex transform along one axis."""
    return _transform("ifftn" if inverse else "fftn", values, (values.shape[axis],), (axis,))


@lru_cache(maxsize=4)
def laplacian(grid: Grid, dtype: str) -> Array:
    """The spectrum of ∇ᵀ∇."""
    down, across = (4 * np.sin(np.pi * np.arange(side) / side) ** 2 for side in grid)
    return (down[:, None] + across[: grid[1] // 2 + 1]).astype(dtype)


def _whole(spectrum: Array, width: int) -> Array:
    """The other half of a real plane's spectrum is the conjugate of its mirror image."""
    mirrored = np.roll(spectrum[..., ::-1, (width - 1) // 2 : 0 : -1], 1, -2).conj()
    return np.concatenate([spectrum, mirrored], -1)


def transposed(spectrum: Array, width: int) -> Array:
    """The half spectrum of the transposed planes. `width` is that of the planes as they are."""
    kept = np.arange(spectrum.shape[-2] // 2 + 1)
    mirrored = spectrum[..., -kept, (width - 1) // 2 : 0 : -1].conj()
    return np.concatenate([spectrum[..., : len(kept), :], mirrored], -1).swapaxes(-1, -2)


def sample(spectrum: Array, grid: Grid, scale: int) -> Array:
    """Keep pixels 0, S, 2S…: each coarse frequency becomes the mean of its aliases."""
    if scale == 1:
        return spectrum
    rows, cols = grid[0] // scale, grid[1] // scale
    lead = spectrum.shape[:-2]
    folded = _whole(spectrum.reshape(*lead, scale, rows, -1).sum(-3), grid[1])
    return folded.reshape(*lead, rows, scale, cols)[..., : cols // 2 + 1].sum(-2) / scale**2


def spread(spectrum: Array, grid: Grid, scale: int) -> Array:
    """The adjoint of sampling, which puts zeros between the pixels: the spectrum repeats."""
    if scale == 1:
        return spectrum
    across = np.tile(_whole(spectrum, grid[1] // scale), scale)[..., : grid[1] // 2 + 1]
    return np.tile(across, (scale, 1))
