"""From a camera's stored values to light: how much each sample saw, and how far to trust it."""

from dataclasses import dataclass

import numpy as np

from ered_onnx._lazy import lazy
from ered_onnx._physics.blur.planes import PlaneBlur, smoothed
from ered_onnx._physics.camera.lamps import scene_light
from ered_onnx._physics.splitting import Samples
from ered_onnx._physics.tone import NONE, ToneCurve
from ered_onnx._types import Array

_SHADOW = 0.1  # a darker sample is trusted no more than one of this value
_HEADROOM, FEWEST_CLIPPED = 1.5, 8
# Every step is slow to lift a white sky, so its first estimate is exaggerated by this factor.
_RISE, _BURIED = 3.0, 0.9
_LAMP = 2.0  # light above this is set aside as a lamp's
# Under a brighter lamp less is left behind, down to this, so that the denoiser sees no remnant.
_FADING, _UNDER_LAMP = 0.3, 0.5
# The share of a lamp's remaining blur that is taken off it, counting its light up to a limit.
_FRINGE, _BRIGHT_LAMP = 0.7, 20.0
# The error of a streak, as a share of it: a lamp's, and any highlight's under an inexact kernel.
_LAMP_ERROR, _HIGHLIGHT_ERROR = 0.5, 1.0
_SHADE = 0.85
_HIGHLIGHT = 1.15  # times the light around it


@dataclass(frozen=True)
class Camera:
    """f(x) = ½‖g(A g⁻¹(x)) − y‖² over the valid samples, where a clipped one is a lower bound."""

    observed: Array
    #: The standard deviation, in stored values.
    noise: float
    curve: ToneCurve = NONE
    #: Samples from this value up are clipped.
    ceiling: float = np.inf
    valid: Array | None = None
    #: Whether the kernel and the curve are only approximate, as for any real photograph.
    inexact: bool = False

    @property
    def clipped(self) -> Array:
        return self.observed >= self.ceiling

    @lazy
    def burnt(self) -> Array:
        """Where 2×2 samples are clipped. Noise clips single ones, and light neighbours together."""
        clipped = self.clipped
        rows = clipped[1:] & clipped[:-1]
        return rows[:, 1:] & rows[:, :-1]

    @property
    def overexposed(self) -> bool:
        return int(np.count_nonzero(self.burnt)) >= FEWEST_CLIPPED

    @property
    def headroom(self) -> float:
        """The brightest stored value that the denoiser must be able to return."""
        return _HEADROOM if self.overexposed else 1.0


@dataclass(frozen=True)
class Exposure:
    """Planes on the blur's periodic grid. All but `least` are of the scene without its lamps."""

    samples: Samples
    #: 1 within the frame. `trust` is the share of its usual weight that a sample has.
    inside: Array
    trust: Array
    #: The observation, with a guess of what was clipped.
    stored: Array
    #: The least stored value of each pixel of the result, where it is above 0.
    least: Array | None

    def pull(self, blurred: Array) -> Array:
        """The misfit of a blurred scene, as far as each sample is trusted."""
        return self.trust * self.samples.misfit(blurred)


def read_exposure(blur: PlaneBlur, camera: Camera, with_lamps: bool) -> Exposure:
    stored, noise, curve = blur.samples(camera.observed), float(camera.noise), camera.curve
    inside = np.zeros_like(stored[:1])
    inside[:, : camera.observed.shape[0], : camera.observed.shape[1]] = 1
    seen = inside if camera.valid is None else inside * blur.samples(camera.valid)
    clipped = (stored >= camera.ceiling) & (seen > 0)
    # The curve's tangent is taken with the noise left out. Otherwise samples that noise has
    # darkened would weigh more than the others, and the shadows would sink.
    calm = stored + (smoothed(stored, 2) - stored).clip(-2 * noise, 2 * noise)
    calm_light, slope = curve.tangent(calm)
    light = calm_light + slope * (stored - calm)
    weights = 1 / np.maximum(slope, curve.slope(_SHADOW)) ** 2

    error, least, darkest = np.zeros_like(light), None, None
    if with_lamps:
        scene = scene_light(blur, calm_light, seen, clipped, noise)
        ordinary = np.minimum(scene, np.maximum(_LAMP - _FADING * (scene - _LAMP), _UNDER_LAMP))
        has_lamps = scene.max() > _LAMP
        if has_lamps or clipped.any():
            blurred = curve.encode(blur.forward(ordinary))
            stored = stored + _RISE * np.maximum(blurred - 1, 0) * clipped
            least = _buried(blur, seen, clipped) * min(camera.ceiling, 1)
            if has_lamps:
                streaks = np.maximum(blur.forward(scene - ordinary), 0)
                light, error = light - streaks, _LAMP_ERROR * smoothed(streaks, 2)
                stored = blurred + (stored - blurred) / (1 + weights * (error / noise) ** 2)
                least = np.maximum(least, _drawn(scene, ordinary, curve))
        if camera.inexact:
            # A small error in a bright streak is more than all the light of the shadows it crosses.
            highlights = np.maximum(ordinary - _HIGHLIGHT * blur.adjoint(calm_light), 0)
            error += _HIGHLIGHT_ERROR * smoothed(blur.forward(highlights), 6)
            darkest = _darkest(blur, calm_light, curve)
    trust = seen / (1 + weights * (error / noise) ** 2)
    floor = np.where(clipped, light.dtype.type(0), light.dtype.type(-np.inf))
    return Exposure(Samples(light, weights * trust, floor, darkest), inside, trust, stored, least)


def _darkest(blur: PlaneBlur, light: Array, curve: ToneCurve) -> Array:
    """A bound on x that keeps ripples out of the shadows, and lets print on paper stay black."""
    veil = curve.decode(np.array([_SHADOW / 4], light.dtype))
    # The harmonic mean follows the darkest of the samples that a pixel's light fell on.
    mean = 1 / np.maximum(blur.adjoint(1 / (np.maximum(light, 0) + veil)), 0.5) - veil
    shade = curve.encode(mean).clip(None, 1)
    return _SHADE * shade * (1 - shade) ** 2


def _drawn(scene: Array, ordinary: Array, curve: ToneCurve) -> Array:
    """The stored values of the lamps and their rims, and 0 elsewhere."""
    near = (4 * smoothed((scene > _LAMP).astype(scene.dtype))).clip(0, 1)
    fringe = _FRINGE * smoothed(np.minimum(scene - ordinary, _BRIGHT_LAMP), 4)
    return near * curve.encode(scene - fringe)


def _buried(blur: PlaneBlur, seen: Array, clipped: Array) -> Array:
    """1 for a pixel whose light fell on clipped samples alone, falling quickly to 0 for others.

    The bounds would allow ripples there, and nothing but white has been seen.
    """
    coverage = blur.adjoint(
        seen.repeat(len(blur.power), 0)
    )  # a colour PSF has one for each channel
    share = blur.adjoint(seen * clipped) / np.maximum(coverage, 0.05)
    share = smoothed(share, 6)  # which leaves out the small blot around a lamp
    return np.where(share > _BURIED, np.minimum(1 - 2.5 * (1 - share), 1), 0)
