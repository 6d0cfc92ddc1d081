"""Half spectra of real planes, over the last two axes."""

from functools import lru_cache

import numpy as np
from scipy import fft

from ered_onnx._types import Array

Grid = tuple[int, int]


def fast(length: int) -> int:
    return fft.next_fast_len(length, real=True)


def forward(planes: Array, grid: Grid | None = None) -> Array:
    """The spectrum of `planes`, padded with zeros to `grid`."""
    return fft.rfft2(planes, grid, workers=-1)


def inverse(spectrum: Array, grid: Grid) -> Array:
    return fft.irfft2(spectrum, grid, workers=-1)


@lru_cache(maxsize=4)
def laplacian(grid: Grid, dtype: str) -> Array:
    """The spectrum of ∇ᵀ∇."""
    down, across = (4 * np.sin(np.pi * np.arange(side) / side) ** 2 for side in grid)
    return (down[:, None] + across[: grid[1] // 2 + 1]).astype(dtype)


def _whole(spectrum: Array, width: int) -> Array:
    """The other half of a real plane's spectrum is the conjugate of its mirror image."""
    mirrored = np.roll(spectrum[..., ::-1, (width - 1) // 2 : 0 : -1], 1, -2).conj()
    return np.concatenate([spectrum, mirrored], -1)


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
