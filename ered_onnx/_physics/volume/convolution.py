"""Convolution of a volume with a PSF, where the object goes on beyond all six sides.

The object lies on a periodic grid. The observed frame is its first corner, and the rest is a
margin wide enough that no voxel of it is seen from two opposite sides.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ered_onnx._arrays import NUMPY, Tensor
from ered_onnx._cores import own_cores
from ered_onnx._physics.blur import ipp
from ered_onnx._types import Array

Shape = tuple[int, ...]
#: The denoiser is shown a corner of the grid whose sides are multiples of these.
MULTIPLES = (2, 4, 4)
_CACHED = 1 << 16  # values that are worked on at a time


def corner(shape: Shape) -> tuple[slice, ...]:
    return tuple(slice(side) for side in shape)


def rounded_up(shape: Shape) -> Shape:
    return tuple(side + -side % multiple for side, multiple in zip(shape, MULTIPLES, strict=True))


def grid_shape(frame: Shape, psf: Shape) -> Shape:
    """The sides of the grid: the frame's and the margin's, raised to even ones with a quick FFT."""
    least = np.maximum(np.add(frame, psf) - 1, rounded_up(frame)).tolist()
    from scipy.fft import next_fast_len

    return tuple(2 * next_fast_len(-(-side // 2), real=True) for side in least)


def extended(volume: Array, grid: Shape) -> Array:
    """Fill a grid with the volume, and its margin with the nearest voxels of that."""
    for axis, (side, length) in enumerate(zip(volume.shape, grid, strict=True)):
        places = np.arange(length)
        volume = volume.take(
            np.where(2 * places < side + length, places.clip(0, side - 1), 0), axis
        )
    return volume


class Blur(Protocol):
    """What the data steps need of NumPy, or of PyTorch when they are fitted."""

    frame: Shape
    grid: Shape

    def forward(self, x: Tensor) -> Tensor:
        """From the grid to the frame."""

    def adjoint(self, y: Tensor) -> Tensor: ...

    def each(self, function: Callable[..., Tensor], *volumes: Tensor) -> Tensor:
        """`function(*volumes)`, for a function that works voxel by voxel."""

    def with_corner(self, volume: Tensor, part: Tensor) -> Tensor:
        """A copy of the volume whose first corner is `part`."""


class Convolution:
    """A `Blur` in single precision. The PSF's sides are odd, and its centre is its middle voxel."""

    def __init__(self, psf: Array, frame: Shape) -> None:
        from scipy import fft

        self.frame, self.grid = frame, grid_shape(frame, psf.shape)
        self._sides = (self.grid[1], self.grid[2])
        self._by_ipp = ipp.suits(NUMPY, self._sides)
        placed = np.zeros(self.grid, np.float32)
        placed[corner(psf.shape)] = psf
        self._transfer = fft.rfftn(np.roll(placed, [-(n // 2) for n in psf.shape], (0, 1, 2)))

    def _filtered(self, volume: Array, shape: Shape, conjugate: bool) -> Array:
        """Filter a corner of the grid, and return another. No other plane is transformed."""
        from scipy import fft

        workers, (depth, height, _) = own_cores(), self.grid
        if self._by_ipp:
            spectra = ipp.forward(volume, self._sides)
        else:
            spectra = fft.rfft2(volume, self._sides, workers=workers)
        result = np.empty((shape[0], *spectra.shape[1:]), spectra.dtype)
        step = max(_CACHED * workers // (depth * spectra.shape[2]), 1)
        for top in range(0, height, step):
            rows = np.s_[:, top : top + step]
            block = fft.fft(spectra[rows], depth, 0, workers=workers)
            block *= self._transfer[rows].conj() if conjugate else self._transfer[rows]
            result[rows] = fft.ifft(block, axis=0, overwrite_x=True, workers=workers)[: shape[0]]
        del spectra
        if self._by_ipp:
            return ipp.inverse(result, self._sides)[corner(shape)]
        return fft.irfft2(result, self._sides, overwrite_x=True, workers=workers)[corner(shape)]

    def forward(self, x: Array) -> Array:
        return self._filtered(x, self.frame, conjugate=False)

    def adjoint(self, y: Array) -> Array:
        return self._filtered(y, self.grid, conjugate=True)

    def each(self, function: Callable[..., Array], *volumes: Array) -> Array:
        return by_planes(function, volumes)

    def with_corner(self, volume: Array, part: Array) -> Array:
        volume = volume.copy()
        volume[corner(part.shape)] = part
        return volume


def by_planes(function: Callable[..., Array], volumes: Sequence[Array]) -> Array:
    """Apply a function of voxels to a few rows at a time, so that its temporaries stay in cache."""
    depth, height, width = volumes[0].shape
    result = np.empty((depth, height, width), np.float32)
    planes, rows = max(_CACHED // (height * width), 1), max(_CACHED // width, 1)
    for z in range(0, depth, planes):
        for y in range(0, height, rows):
            part = np.s_[z : z + planes, y : y + rows]
            result[part] = function(*(volume[part] for volume in volumes))
    return result
