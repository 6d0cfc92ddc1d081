"""How well a kernel explains a blurred region, with no sharp image to compare with.

The measure is a negative log likelihood. The region is deconvolved linearly, and its gradients are
taken as Gaussian with a covariance that changes from place to place. Ringing and leftover blur
both spread gradients over places and directions that had none, and cost more. The determinant of
the blur pays for the larger gradients of a sharper image, so that "no blur" does not always win.
"""

import cv2
import numpy as np

from ered_onnx._arrays import NUMPY
from ered_onnx._physics.blur import fourier
from ered_onnx._psf import packed, taps
from ered_onnx._psf.region import Padded, Region
from ered_onnx._types import Array

_DITHER = 0.004
_DAMPING = 3e-3  # the ratio of the noise's power to that of the scene's gradients
_FLOOR, _ROUNDNESS = 1e-5, 0.01  # a derivative's least variance: absolute, and relative


class Evidence:
    """Negative log likelihoods (costs, in nats per two pixels) of kernels up to `side` wide."""

    def __init__(self, region: Region, side: int) -> None:
        # A camera smooths its noise, and every wider kernel would be credited with that.
        dither = _DITHER * np.random.default_rng(0).standard_normal(region.grey.shape, np.float32)
        self._frame = Padded(Region(region.grey + dither, region.invalid), (side, side))
        border = min(side // 3 + 2, min(region.grey.shape) // 5)
        self.judged = tuple(slice(border, length - border) for length in region.grey.shape)
        self.weight = region.weights(side // 3 + 1)[self.judged]
        rows, columns = self._frame.grid
        down = np.fft.fftfreq(rows).astype(np.float32)[:, None]
        across = np.fft.rfftfreq(columns).astype(np.float32)
        self._roughness = 4 * (np.sin(np.pi * down) ** 2 + np.sin(np.pi * across) ** 2)
        # Both slopes belong to the same point, which those of finite differences do not.
        unit = 1j * np.sqrt(self._roughness / (down**2 + across**2 + 1e-20))
        self._slopes = (unit * down, unit * across)
        self._spectrum = self._forward(self._frame.plane)

    def _forward(self, plane: Array) -> Array:
        return fourier.forward(NUMPY, plane, self._frame.grid)

    def _inverse(self, spectrum: Array) -> Array:
        return fourier.inverse(NUMPY, spectrum, self._frame.grid)

    def cost(self, kernel: Array) -> float:
        padded, grid = self._frame, self._frame.grid
        blur = self._forward(packed.wrapped(kernel, grid))
        gain = blur.real**2 + blur.imag**2
        variance = gain + _DAMPING * self._roughness
        spectrum, plane = self._spectrum, padded.plane
        passed = gain / (gain + 0.02 * self._roughness)
        for _ in range(3 if max(kernel.shape) > 9 else 0):
            plane = plane + 1.8 * (self._inverse(spectrum * passed) - plane)
            plane[padded.inside] = padded.plane[padded.inside]
            spectrum = self._forward(plane)
        spectrum = spectrum / variance
        sharp = spectrum * blur.conj()
        parts = (sharp * self._slopes[0], sharp * self._slopes[1], spectrum * self._roughness)
        down, across, rest = (self._inverse(part)[self.judged] for part in parts)
        dd, aa, da, rr = (
            cv2.GaussianBlur(product, (5, 5), 0)
            for product in (down * down, across * across, down * across, rest * rest)
        )
        floor = 0.5 * (_DAMPING * rr + _FLOOR) + _ROUNDNESS * (dd + aa)
        costs = 0.5 * np.log((dd + floor) * (aa + floor) - da * da)
        return float(np.average(costs, weights=self.weight) + np.log(variance).mean())


def compared(region: Region, kernels: list[Array]) -> Array:
    """Each kernel's cost, averaged over full and half size: noise misleads at full size alone."""
    side, costs = max(taps.extent(kernel) for kernel in kernels), []
    for factor in (1, 2):
        part = region.reduced(factor).window_for(side // factor, 400)
        evidence = Evidence(part.high_passed(), side // factor)
        costs.append([evidence.cost(taps.reduced(taps.centred(k), factor)) for k in kernels])
    return np.mean(costs, 0)
