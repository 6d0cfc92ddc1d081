"""The noise level that a solver is told, where the user gave none."""

import math
from dataclasses import dataclass

import numpy as np

from ered_onnx._measures.camera_noise import CameraEstimate, estimate_camera_noise
from ered_onnx._measures.misfit import estimate_misfit
from ered_onnx._measures.noise import brightness, estimate_noise
from ered_onnx._physics.whitening import CameraNoise
from ered_onnx._types import Array

# Pixels in the sample. Reducing an image packs its detail so densely that it can pass for noise.
_THUMBNAIL, _SMALL = 25_000, 80_000
_NOT_WHITE = 1.4  # a level up to this many times the white one may be just that
_ABOVE_TEXTURE = 20 / 255  # no texture passes for this much white noise
_FINEST_ERROR = 1.08
# A solver takes all noise as white, and does best when told this share of a camera's.
_GRAIN_SHARE = 0.8


def _white_level(patches: Array, lossy: bool, found: CameraEstimate | None) -> float:
    # Compression takes the noise out of the colours. In one plane, texture adds to it.
    level = 0.8 * estimate_noise(brightness(patches)) if lossy else estimate_noise(patches)
    if found and (lossy or patches.ndim == 3) and level < _ABOVE_TEXTURE:
        return min(level, _FINEST_ERROR * found.finest)
    return level


def _certainty_needed(
    noise: CameraNoise, white: float, patches: Array, usual: float | None
) -> float:
    """How probable a camera's noise must be to count. A mistake costs the image its texture."""
    colour, pixels = patches.ndim == 4, math.prod(patches.shape[:3])
    if max(noise.luma + (noise.chroma if colour else ())) * max(noise.curve) < _NOT_WHITE * white:
        return 1
    if usual is None:
        return 1 if pixels < _THUMBNAIL else 0.98 if pixels < _SMALL else 0.9
    # Fine noise in the colours that is no stronger than the white floor was never demosaiced.
    if pixels < _THUMBNAIL or (colour and noise.chroma[3] < _NOT_WHITE * white):
        return 0.9
    return usual if colour else 0.75  # without colour, texture is harder to tell from noise


@dataclass(frozen=True)
class NoiseReading:
    """Standard deviations, where black is 0 and white 255."""

    white: float
    misfit: float
    #: The noise, if it is a camera's and not white.
    camera: CameraNoise | None = None

    @classmethod
    def of(
        cls, patches: Array, kernel: Array | None, lossy: bool, certainty: float | None = None
    ) -> "NoiseReading":
        """`kernel` is a blur to be undone. `certainty` is how probable a camera's noise must be in
        an ordinary colour image; by default, nearly certain."""
        found = estimate_camera_noise(patches)
        # A blur has left no texture to pass for noise.
        white = _white_level(patches, lossy, found if kernel is None else None)
        misfit = 0 if kernel is None else estimate_misfit(patches, kernel)
        camera = None
        if found:
            floor = 0 if lossy else white  # compression leaves no noise white
            needed = _certainty_needed(found.noise, floor, patches, certainty)
            camera = found.noise if found.probability > needed else None
        return cls(255 * white, 255 * misfit, camera)

    @property
    def grain(self) -> float:
        """The level of a camera's noise, or 0."""
        return 255 * self.camera.level if self.camera else 0

    def notes(self) -> tuple[str, ...]:
        if self.camera is None:
            return ()
        return ("the noise looks like a camera's, and is not white (--noise takes it as white)",)

    def doubts(self) -> tuple[str, ...]:
        """The notes for a deconvolution."""
        if self.misfit > max(3 * self.white, self.grain, 8):
            return ("the image has detail that this kernel would have removed: is it too wide?",)
        return self.notes()

    def for_deconvolution(self, compression: float) -> float:
        """Too much costs a little sharpness, and too little rings."""
        return max(self._with_misfit(compression), _GRAIN_SHARE * self.grain)

    def _with_misfit(self, compression: float) -> float:
        noise, misfit = self.white, self.misfit
        # The misfit is a lower bound, so it counts for more than it measures.
        if compression:
            return math.hypot(max(noise, 1.5 * misfit), compression)
        # With less noise than any camera has, the kernel's own error is what is left.
        least = float(np.interp(noise, (0.35, 0.7), (1.8, 1.0)))
        # White noise shows in the misfit too, so only a clear excess over it is added.
        return max(noise, least) + float(np.clip(3 * (misfit - 1.3 * noise), 0, 1.6 * misfit))

    def for_enlargement(self, compression: float) -> float:
        return max(self.white, compression, _GRAIN_SHARE * self.grain)
