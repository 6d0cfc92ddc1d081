"""Spectra of real planes with even sides, in OpenCV's packed layout.

A fit is thousands of small transforms, and these take half the time of NumPy's. A gain is a real
spectrum, stored at both parts of each frequency, so that `*` and `/` apply it.
"""

from functools import lru_cache

import cv2
import numpy as np

from ered_onnx._types import Array

Shape = tuple[int, ...]


def fast(length: int) -> int:
    """The next even length that transforms quickly."""
    return 2 * cv2.getOptimalDFTSize((length + 1) // 2)


def forward(plane: Array) -> Array:
    return cv2.dft(plane)


def inverse(spectrum: Array) -> Array:
    return cv2.idft(spectrum, flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE)


def convolve(first: Array, second: Array) -> Array:
    return cv2.mulSpectrums(first, second, 0)


def correlate(first: Array, second: Array) -> Array:
    return cv2.mulSpectrums(first, second, 0, conjB=True)


def power(spectrum: Array) -> Array:
    """The gain |spectrum|²."""
    gain = correlate(spectrum, spectrum)
    gain[:, 2:-1:2] = gain[:, 1:-1:2]
    gain[2:-1:2, [0, -1]] = gain[1:-1:2, [0, -1]]
    return gain


@lru_cache(maxsize=16)
def _about_origin(shape: Shape) -> tuple[Array, ...]:
    return np.ix_(*(np.arange(side) - side // 2 for side in shape))


def wrapped(kernel: Array, grid: Shape) -> Array:
    """A periodic plane with the kernel's centre at its origin."""
    plane = np.zeros(grid, np.float32)
    plane[_about_origin(kernel.shape)] = kernel
    return plane


def transfer(kernel: Array, grid: Shape) -> Array:
    return forward(wrapped(kernel, grid))


def taps(spectrum: Array, shape: Shape) -> Array:
    """The inverse of `transfer`."""
    return inverse(spectrum)[_about_origin(shape)]


@lru_cache(maxsize=8)
def laplacian(grid: Shape) -> Array:
    """The gain of ∇ᵀ∇."""
    step = np.array([[1, -1]])
    return power(transfer(step, grid)) + power(transfer(step.T, grid))
