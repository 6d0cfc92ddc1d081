"""How well a kernel explains a scene, with no sharp image to compare with.

The measure is a negative log likelihood. The scene is deconvolved linearly, and its gradients are
taken as Gaussian with a covariance that changes from place to place. Ringing and leftover blur
both spread gradients over places and directions that had none, and cost more. The determinant of
the blur pays for the larger gradients of a sharper image, so that "no blur" does not always win.
"""

import cv2
import numpy as np
from scipy import fft

from ered_onnx._psf import packed, taps
from ered_onnx._psf.scene import Frame, Scene
from ered_onnx._types import Array

_DITHER = 0.004
_DAMPINGS = (1e-3, 5e-3, 2.5e-2)  # ratios of the noise's power to that of the scene's gradients
_FLOOR, _ROUNDNESS = 1e-5, 0.01  # the least variance of a slope: outright, and beside the other's


class Evidence:
    """Costs in one scene, of kernels with sides up to `side`. They are in nats for two pixels."""

    def __init__(self, scene: Scene, side: int) -> None:
        # A camera smooths its noise, and every wider kernel would be credited with that.
        dither = _DITHER * np.random.default_rng(0).standard_normal(scene.grey.shape, np.float32)
        self._frame = Frame(Scene(scene.grey + dither, scene.spoilt), (side, side))
        rim = min(side // 3 + 2, min(scene.grey.shape) // 5)
        self.judged = tuple(slice(rim, length - rim) for length in scene.grey.shape)
        self.weight = scene.usable(side // 3 + 1)[self.judged]
        rows, columns = self._frame.grid
        down = fft.fftfreq(rows).astype(np.float32)[:, None]
        across = fft.rfftfreq(columns).astype(np.float32)
        self._roughness = 4 * (np.sin(np.pi * down) ** 2 + np.sin(np.pi * across) ** 2)
        # Both slopes belong to the same point, which those of finite differences do not.
        unit = 1j * np.sqrt(self._roughness / (down**2 + across**2 + 1e-20))
        self._slopes = (unit * down, unit * across)
        self._spectrum = fft.rfft2(self._frame.plane)

    def costs(self, kernel: Array, damping: float = 3e-3) -> Array:
        """The cost of each judged pixel."""
        frame, grid = self._frame, self._frame.grid
        blur = fft.rfft2(packed.wrapped(kernel, grid))
        gain = blur.real**2 + blur.imag**2
        variance = gain + damping * self._roughness
        spectrum, plane = self._spectrum, frame.plane
        passed = gain / (gain + 0.02 * self._roughness)
        for _ in range(3 if max(kernel.shape) > 9 else 0):
            plane = plane + 1.8 * (fft.irfft2(spectrum * passed, grid) - plane)
            plane[frame.inside] = frame.plane[frame.inside]
            spectrum = fft.rfft2(plane)
        spectrum = spectrum / variance
        sharp = spectrum * blur.conj()
        down, across, rest = (
            fft.irfft2(part, grid)[self.judged]
            for part in (
                sharp * self._slopes[0],
                sharp * self._slopes[1],
                spectrum * self._roughness,
            )
        )
        dd, aa, da, rr = (
            cv2.GaussianBlur(product, (5, 5), 0)
            for product in (down * down, across * across, down * across, rest * rest)
        )
        floor = 0.5 * (damping * rr + _FLOOR) + _ROUNDNESS * (dd + aa)
        return 0.5 * np.log((dd + floor) * (aa + floor) - da * da) + np.log(variance).mean()

    def mean(self, costs: Array) -> float:
        return float(np.average(costs, weights=self.weight))

    def cost(self, kernel: Array) -> float:
        return self.mean(self.costs(kernel))

    def least(self, *kernels: Array) -> Array:
        """The costs of the best of these, at the noise level that suits it."""
        return min(
            (self.costs(k, damping) for k in kernels for damping in _DAMPINGS), key=self.mean
        )


def contest(scene: Scene, kernels: list[Array]) -> Array:
    """Their costs over two scales: noise favours a blob at the finer, and the coarser is blunt."""
    side, costs = max(taps.extent(kernel) for kernel in kernels), []
    for factor in (1, 2):
        part = scene.reduced(factor).around(side // factor, 400)
        evidence = Evidence(part.detail(), side // factor)
        costs.append([evidence.cost(taps.reduced(taps.centred(k), factor)) for k in kernels])
    return np.mean(costs, 0)
