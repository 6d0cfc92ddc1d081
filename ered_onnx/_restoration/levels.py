"""A picture's white and its noise level, where the user gave neither."""

import math
from dataclasses import dataclass

import numpy as np

from ered_onnx._measures.misfit import estimate_misfit
from ered_onnx._measures.noise import brightness, estimate_noise
from ered_onnx._types import Array


def white(peak: float, full_scale: float) -> float:
    """The stored value that is white: a smaller depth, or a float's range, where it is far off.

    `peak` is the picture's largest value, as a share of `full_scale`.
    """
    if full_scale > 255 and peak < 1 / 4:
        return max(2 ** math.ceil(math.log2(peak * full_scale + 1) - 1e-6) - 1, 255)
    if full_scale == 1 and (peak > 4 or 0 < peak < 1 / 32):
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

    def level(self, task: str, contrast: float, compression: float) -> float:
        """What the solver is told. Too much costs a little sharpness, and too little rings."""
        noise, misfit = self.white * contrast, self.misfit * contrast
        if task != "deblur":
            return round(max(noise, compression, 0.7 if task == "sr" else 0), 2)
        # The misfit is a lower bound, so it counts for more once it is clearly no white noise,
        # and the more so where the file does not tell how it was compressed.
        noise = max(noise, min((1.3 if compression else 2) * misfit, 3 * misfit - 2 * noise))
        # With less noise than any camera has, the kernel's own error is what is left.
        least = float(np.interp(self.white * contrast, (0.35, 0.7), (1.8, 1.0)))
        return round(max(math.hypot(noise, compression), least), 2)
