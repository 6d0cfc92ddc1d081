"""Blurred scenes with photon noise, and Richardson-Lucy to compare a deconvolution with."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from ered_onnx._physics import kernels
from ered_onnx._types import Array


def _blurred(image: Array, kernel: Array) -> Array:
    return fftconvolve(np.pad(image, len(kernel) // 2, "symmetric"), kernel, "valid")


@dataclass(frozen=True)
class PhotonCase:
    """The `clean` scene and the `observed` one are in stored values."""

    clean: Array
    observed: Array
    kernel: Array
    gain: float
    offset: float
    read_noise: float

    @classmethod
    def of(
        cls, scene: Array, photons: float, width: float, rng: np.random.Generator
    ) -> "PhotonCase":
        """The scene's peak gets this many `photons`. Up to 30 they are counted exactly."""
        gain, offset, read_noise = (1, 0, 0) if photons <= 30 else (2, 100, 1.5)
        light, kernel = scene * (photons / scene.max()), kernels.normalised(kernels.gaussian(width))
        counts = rng.poisson(_blurred(light, kernel).clip(0))
        observed = offset + gain * counts + rng.normal(0, read_noise, scene.shape)
        return cls(
            offset + gain * light, observed.astype(np.float32), kernel, gain, offset, read_noise
        )

    def decibels(self, image: Array) -> float:
        """The PSNR, whose peak is the scene's."""
        error = float(np.mean((image - self.clean) ** 2))
        return 10 * math.log10((self.clean.max() - self.offset) ** 2 / error)

    def richardson_lucy(self, most: int = 300) -> float:
        """Its PSNR at the best step, which only the clean scene can tell."""
        counts = (self.observed - self.offset).clip(0)
        x, best = np.full(counts.shape, counts.mean()), -math.inf
        for _ in range(most):
            x = x * _blurred(counts / _blurred(x, self.kernel).clip(1e-9), self.kernel[::-1, ::-1])
            if (score := self.decibels(x + self.offset)) < best - 0.3:
                break
            best = max(best, score)
        return best
