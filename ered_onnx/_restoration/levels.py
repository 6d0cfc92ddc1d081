"""A picture's white and its noise level, where the user gave neither."""

import math
from dataclasses import dataclass

import numpy as np

from ered_onnx._measures.misfit import estimate_misfit
from ered_onnx._measures.noise import brightness, estimate_noise
from ered_onnx._types import Array

LARGEST = 1e15  # beyond it, squares overflow single precision


def white(peak: float, full_scale: float) -> float:
    """The stored value that is white: a smaller depth, or a float's range, where it is far off.

    `peak` is the picture's largest value, as a share of `full_scale`.
    """
    if full_scale > 255 and peak < 1 / 4:
        return max(2 ** math.ceil(math.log2(peak * full_scale + 1) - 1e-6) - 1, 255)
    if full_scale == 1 and (peak > 4 or 1 / LARGEST < peak < 1 / 32):
        return 255 if 64 < peak < 400 else 2.0 ** math.ceil(math.log2(peak) - 0.25)
    return full_scale


@dataclass(frozen=True)
class NoiseReading:
    """Standard deviations, where the type's full scale is 255."""

    white: float
    misfit: float

    @classmethod
    def of(cls, patches: Array, kernel: Array | None, lossy: bool) -> "NoiseReading":
        # Compression takes the noise out of the colours. In one plane, texture adds to it.
        noise = 0.8 * estimate_noise(brightness(patches)) if lossy else estimate_noise(patches)
        return cls(255 * noise, 0 if kernel is None else 255 * estimate_misfit(patches, kernel))

    def doubts(self, contrast: float) -> tuple[str, ...]:
        if self.misfit > max(3 * self.white, 8 / contrast):
            return ("the picture has detail that this kernel would have removed: is it too wide?",)
        return ()

    def level(self, task: str, contrast: float, compression: float) -> float:
        """What the solver is told. Too much costs a little sharpness, and too little rings."""
        noise, misfit = self.white * contrast, self.misfit * contrast
        if task != "deblur":
            return round(max(noise, compression, 0.7 if task == "sr" else 0), 2)
        # The misfit is a lower bound, so it counts for more than it measures.
        if compression:
            return round(math.hypot(max(noise, 1.5 * misfit), compression), 2)
        # With less noise than any camera has, the kernel's own error is what is left.
        least = float(np.interp(noise, (0.35, 0.7), (1.8, 1.0)))
        # White noise shows in the misfit too, so only a clear excess over it is added.
        excess = float(np.clip(3 * (misfit - 1.3 * noise), 0, 1.6 * misfit))
        return round(max(noise, least) + excess, 2)
