"""The kind and the level of an image's noise, where the user gave none.

White and photon noise have a flat spectrum, which the calmest blocks of an image show directly.
Where no block is that calm, a network tells a camera's noise from texture.
"""

import math
from dataclasses import dataclass

import numpy as np

from ered_onnx._measures.camera_noise import estimate_camera_noise
from ered_onnx._measures.misfit import estimate_misfit
from ered_onnx._measures.noise import brightness, estimate_noise
from ered_onnx._measures.noise_curve import estimate_noise_curve
from ered_onnx._physics.whitening import CameraNoise
from ered_onnx._types import Array

# Pixels in the sample. Reducing an image packs its detail so densely that it can pass for noise.
_THUMBNAIL, _SMALL = 25_000, 80_000
_FINEST_ERROR = 1.08
_NOT_WHITE = 1.4  # a level up to this many times the white one may be just that
# A solver takes all noise as white, and does best when told this share of a camera's.
_GRAIN_SHARE = 0.8


def _certainty_needed(patches: Array, usual: float | None, demosaiced: bool) -> float:
    """How probable a camera's noise must be to count. A mistake costs the image its texture."""
    pixels = math.prod(patches.shape[:3])
    if usual is None:
        return 1 if pixels < _THUMBNAIL else 0.98 if pixels < _SMALL else 0.9
    if pixels < _THUMBNAIL or not demosaiced:
        return 0.9
    return usual if patches.ndim == 4 else 0.75  # without colour, texture passes for noise sooner


@dataclass(frozen=True)
class NoiseReading:
    """Standard deviations, where black is 0 and white 255."""

    white: float
    misfit: float
    #: The noise, if it is a camera's and not white.
    camera: CameraNoise | None = None

    @classmethod
    def of(
        cls,
        patches: Array,
        kernel: Array | None,
        lossy: bool,
        certainty: float | None = None,
        model: str | None = None,
    ) -> "NoiseReading":
        """Measure the noise of N×h×w[×3] patches with white at 1.

        `kernel` is a blur to be undone. `certainty` is how probable a camera's noise must be in
        an ordinary colour image; by default, nearly certain. `model` states the kind of noise.
        """
        # Compression takes the noise out of the colours. In one plane, texture adds to it.
        white = 0.8 * estimate_noise(brightness(patches)) if lossy else estimate_noise(patches)
        misfit = 0 if kernel is None else estimate_misfit(patches, kernel)
        curve = None if lossy or model == "camera" else estimate_noise_curve(patches)
        # Small type has a flat spectrum too, but its two measures disagree.
        flat = curve and curve.flat and (curve.grows or _NOT_WHITE * white > curve.usual**0.5)
        found = None if flat else estimate_camera_noise(patches)
        if found is None:
            return cls(255 * white, 255 * misfit)
        # Three channels tell texture from white noise, and a blur has left none.
        if kernel is None and (lossy or patches.ndim == 3):
            white = min(white, _FINEST_ERROR * found.finest)
        # Demosaicing leaves more noise in the colours' fine grain than in their very finest.
        demosaiced = lossy or patches.ndim == 3 or found.noise.chroma[3] > _NOT_WHITE * white
        needed = {"white": 1, "photon": 1, "camera": -1}.get(
            str(model), _certainty_needed(patches, certainty, demosaiced)
        )
        return cls(255 * white, 255 * misfit, found.noise if found.probability > needed else None)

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
        """Return the level for a deblurring. Too much costs sharpness, and too little rings."""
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

    def for_enlargement(self, level: float) -> float:
        """Return the level for an upscaling, given that of any white noise or compression."""
        return max(level, _GRAIN_SHARE * self.grain)
