"""A camera's stored values as samples of linear light, each with a weight."""

from dataclasses import dataclass

import numpy as np

from ered_onnx._arrays import NUMPY, Arrays, Tensor
from ered_onnx._lazy import lazy
from ered_onnx._physics.blur.padded import PaddedBlur
from ered_onnx._physics.camera.lamps import scene_light
from ered_onnx._physics.filters import smoothed
from ered_onnx._physics.samples import Samples
from ered_onnx._physics.tone import NONE, ToneCurve
from ered_onnx._types import Array

_SHADOW = 0.1  # a darker sample is trusted no more than one of this value
HEADROOM = 1.5  # the stored value up to which an overexposed image is denoised
#: How far below white a clipped sample may lie: after rounding, and after compression.
SLACK, LOSSY_SLACK = 1.5 / 255, 5.5 / 255
BEYOND_WHITE = 1.001  # an image with a higher value was not clipped at white
FEWEST_CLIPPED = 8  # groups of 2×2 samples that make an image overexposed
# Every step is slow to lift a white sky, so its first estimate is exaggerated by this factor.
_RISE = 3.0
_ALL_CLIPPED = 0.9  # the share of its light, fallen on clipped samples, from which a pixel is white
_LAMP = 2.0  # light above this is set aside as a lamp's
# Under a brighter lamp less is left behind, down to this, so that the denoiser sees no remnant.
_FADING, _UNDER_LAMP = 0.3, 0.5
# The share of a lamp's remaining blur that is taken off it, counting its light up to a limit.
_FRINGE, _BRIGHT_LAMP = 0.7, 20.0
# The error of a streak, as a share of it: a lamp's, and any highlight's under an inexact kernel.
_LAMP_ERROR, _HIGHLIGHT_ERROR = 0.5, 1.0
_SHADE = 0.85  # the share of its darkest surroundings below which a shadow may not fall
_HIGHLIGHT = 1.15  # a highlight has this many times the light around it


@dataclass(frozen=True)
class Camera:
    """An observation y = clip(g(light) + noise), in stored values with white at 1."""

    observed: Array
    #: The standard deviation, in stored values.
    noise: float
    curve: ToneCurve = NONE
    #: Samples from this value up are clipped.
    ceiling: float = np.inf
    valid: Array | None = None
    #: Whether the kernel and the curve are only approximate, as for any real photograph.
    inexact: bool = False
    #: Whether lights far above white are set aside, and drawn back in afterwards.
    lamps: bool = True

    @property
    def clipped(self) -> Array:
        return self.observed >= self.ceiling

    @lazy
    def clipped_groups(self) -> Array:
        """Where 2×2 samples are clipped. Noise clips single ones, and light neighbours together."""
        clipped = self.clipped
        rows = clipped[1:] & clipped[:-1]
        return rows[:, 1:] & rows[:, :-1]

    @property
    def overexposed(self) -> bool:
        return int(np.count_nonzero(self.clipped_groups)) >= FEWEST_CLIPPED

    @property
    def headroom(self) -> float:
        """The brightest stored value that the denoiser must be able to return."""
        return HEADROOM if self.overexposed else 1.0


@dataclass(frozen=True)
class Exposure:
    """A camera's observation as weighted samples of light, on the blur's padded planes.

    The tone curve is replaced by its tangent at each sample, and the lamps' streaks are taken off.
    """

    samples: Samples
    #: The share of its usual weight that each sample has.
    trust: Array
    #: The observation, with a guess of what was clipped.
    stored: Array
    #: Lamps and white areas, to be drawn into the result wherever this is above 0.
    lights: Array | None
    #: A lower bound on x, against ripples in the shadows.
    darkest: Array | None


def linearised(
    xp: Arrays, curve: ToneCurve, stored: Tensor, smooth: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Turn stored samples into light, along the curve's tangent at each.

    Returns the light, its weights, and the light of the points at which the tangents are taken.
    Those have the noise left out, by the `smooth` samples. Otherwise samples that noise has
    darkened would weigh more than the others, and the shadows would sink.
    """
    calm = stored + (smooth - stored).clip(-2 * noise, 2 * noise)
    calm_light, slope = curve.tangent(calm, xp)
    weights = 1 / xp.maximum(slope, curve.slope(_SHADOW)) ** 2
    return calm_light + slope * (stored - calm), weights, calm_light


def read_exposure(blur: PaddedBlur, camera: Camera, surveyed: bool) -> Exposure:
    """Weigh a camera's samples. If `surveyed`, the scene's lamps and highlights are found first."""
    stored, noise, curve = blur.measured(camera.observed), float(camera.noise), camera.curve
    inside = np.zeros_like(stored[:1])
    inside[:, : camera.observed.shape[0], : camera.observed.shape[1]] = 1
    seen = inside if camera.valid is None else inside * blur.measured(camera.valid)
    clipped = (stored >= camera.ceiling) & (seen > 0)
    light, weights, calm_light = linearised(NUMPY, curve, stored, smoothed(stored, 2), noise)

    error, lights, darkest = np.zeros_like(light), None, None
    if surveyed:
        scene = scene_light(blur, calm_light, seen, clipped, noise)
        ordinary = np.minimum(scene, np.maximum(_LAMP - _FADING * (scene - _LAMP), _UNDER_LAMP))
        has_lamps = camera.lamps and scene.max() > _LAMP
        if has_lamps or clipped.any():
            blurred = curve.encode(blur.forward(ordinary))
            stored = stored + _RISE * np.maximum(blurred - 1, 0) * clipped
            lights = _only_clipped(blur, seen, clipped) * min(camera.ceiling, 1)
            if has_lamps:
                streaks = np.maximum(blur.forward(scene - ordinary), 0)
                light, error = light - streaks, _LAMP_ERROR * smoothed(streaks, 2)
                stored = blurred + (stored - blurred) / (1 + weights * (error / noise) ** 2)
                lights = np.maximum(lights, _lamp_values(scene, ordinary, curve))
        if camera.inexact:
            # A small error in a bright streak is more than all the light of the shadows it crosses.
            highlights = np.maximum(ordinary - _HIGHLIGHT * blur.adjoint(calm_light), 0)
            error += _HIGHLIGHT_ERROR * smoothed(blur.forward(highlights), 6)
            darkest = _darkest(blur, calm_light, curve)
    trust = seen / (1 + weights * (error / noise) ** 2)
    samples = Samples(light, weights=weights * trust, clipped=clipped if clipped.any() else None)
    return Exposure(samples, trust, stored, lights, darkest)


def _darkest(blur: PaddedBlur, light: Array, curve: ToneCurve) -> Array:
    """A lower bound on x against ringing in the shadows, which still allows black print."""
    pedestal = curve.decode(np.array([_SHADOW / 4], light.dtype))
    # The harmonic mean follows the darkest of the samples that a pixel's light fell on.
    mean = 1 / np.maximum(blur.adjoint(1 / (np.maximum(light, 0) + pedestal)), 0.5) - pedestal
    shade = curve.encode(mean).clip(None, 1)
    return _SHADE * shade * (1 - shade) ** 2


def _lamp_values(scene: Array, ordinary: Array, curve: ToneCurve) -> Array:
    """The stored values of the lamps and their rims, and 0 elsewhere."""
    near = (4 * smoothed((scene > _LAMP).astype(scene.dtype))).clip(0, 1)
    fringe = _FRINGE * smoothed(np.minimum(scene - ordinary, _BRIGHT_LAMP), 4)
    return near * curve.encode(scene - fringe)


def _only_clipped(blur: PaddedBlur, seen: Array, clipped: Array) -> Array:
    """Mark with 1 the pixels whose light fell on clipped samples alone, and fade quickly to 0.

    The bounds would allow ripples there, and nothing but white has been seen.
    """
    coverage = blur.adjoint(seen.repeat(len(clipped), 0))  # a colour PSF has one for each channel
    share = blur.adjoint(seen * clipped) / np.maximum(coverage, 0.05)
    share = smoothed(share, 6)  # which leaves out the small blot around a lamp
    return np.where(share > _ALL_CLIPPED, np.minimum(1 - 2.5 * (1 - share), 1), 0)
