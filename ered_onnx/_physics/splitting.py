"""The data step behind a tone curve and clipping, by over-relaxed ADMM.

Splitting off z = A u leaves a division in the Fourier domain for the light u, and a formula for
each sample of z. With a tone curve, a second split u = g⁻¹(x) gives each pixel a formula too.
The loops are in Douglas and Rachford's form: `state` is a split variable plus its multiplier.
"""

from dataclasses import dataclass

import numpy as np

from ered_onnx._physics.blur.planes import PlaneBlur
from ered_onnx._physics.tone import ToneCurve
from ered_onnx._types import Array

_RELAXATION, _FOLLOWING = 1.9, 0.6
# Near black the curve is so flat that a pixel could never leave. Its slope counts as the one here.
_DARKEST = 0.08
_STRIDE, _LOWEST = 0.3, -0.1  # the longest Newton step in stored values, and the lowest value


@dataclass(frozen=True)
class Samples:
    """Σ weights · (z − light)², in which a clipped sample counts only while z is below it."""

    light: Array
    weights: Array
    #: 0 for a clipped sample, and −∞ for the others.
    floor: Array
    #: A lower bound on x, which only the step behind a curve keeps.
    darkest: Array | None = None

    def channels(self, part: slice) -> "Samples":
        darkest = None if self.darkest is None else self.darkest[part]
        return Samples(self.light[part], self.weights[part], self.floor[part], darkest)

    def misfit(self, blurred: Array) -> Array:
        misfit = self.light - blurred
        return np.maximum(misfit, self.floor, out=misfit)


@dataclass(frozen=True)
class Effort:
    rounds: int
    #: ADMM's ρ for z. A low one lets clipped and unobserved samples move quickly.
    stiffness: float
    #: Its ρ for x, as a multiple of the step's weight.
    grip: float = 1.0


def linear_step(
    blur: PlaneBlur,
    samples: Samples,
    point: Array,
    penalty: tuple[float, float, float],
    start: tuple[Array, Array],
    effort: Effort,
) -> Array:
    """The step with no tone curve, at scale 1. `start` is a guess of z, and of its multiplier."""
    weight, smoothness, chroma = map(float, penalty)
    mixed = len(point) == 3 and blur.blur.kernel.ndim == 2
    # Brightness is the mean of the channels, and the colour differences are what is left.
    factors = (1 / effort.stiffness, chroma / effort.stiffness)
    grey, colour = (blur.damping(weight * factor, smoothness * factor) for factor in factors)
    coupling = (grey - colour) / 3

    def damped(spectrum: Array) -> Array:
        result = spectrum * (colour if mixed else grey)
        if mixed:
            result += spectrum.sum(0) * coupling
        return result

    anchor = blur.forward(point)
    share = samples.weights / (samples.weights + effort.stiffness)
    state = start[0] - start[1] / effort.stiffness
    for left in reversed(range(effort.rounds)):
        pull = share * samples.misfit(state)
        split = state + pull - anchor
        dual = damped(blur.spectrum(split + pull))
        if left:
            state += _RELAXATION * (blur.coarse(dual * blur.power) - split)
    return point + blur.fine(blur.spread(dual))


def curved_step(
    blur: PlaneBlur,
    samples: Samples,
    curve: ToneCurve,
    point: Array,
    weight: float,
    start: tuple[Array, Array, Array],
    effort: Effort,
) -> tuple[Array, Array, Array]:
    """The x that minimises the samples' term of A g⁻¹(x), plus weight‖x − point‖².

    `start` is a guess of x, z and z's multiplier, and the same three are returned.
    """

    def one(channel: PlaneBlur, part: slice) -> tuple[Array, Array, Array]:
        own = samples.channels(part)
        x, blurred, multiplier = (planes[part] for planes in start)
        return _plane_step(channel, own, curve, point[part], weight, x, blurred, multiplier, effort)

    x, blurred, multiplier = map(
        np.concatenate, zip(*blur.by_channel(len(point), one), strict=True)
    )
    return x, blurred, multiplier


def _plane_step(
    blur: PlaneBlur,
    samples: Samples,
    curve: ToneCurve,
    point: Array,
    weight: float,
    x: Array,
    blurred: Array,
    multiplier: Array,
    effort: Effort,
) -> tuple[Array, Array, Array]:
    # In a dark image every weight is larger, as seen from the light, and ρ follows part way.
    usual_slope = curve.tangent(np.maximum(point[:, ::4, ::4], _DARKEST))[1]
    firmness = float(np.exp(-_FOLLOWING * 2 * np.log(usual_slope).mean()))
    stiffness, grip = effort.stiffness * firmness, effort.grip * firmness
    damping = 1 / (blur.power + grip * weight / stiffness)
    share = samples.weights / (samples.weights + stiffness)
    lowest = _LOWEST if samples.darkest is None else samples.darkest
    flattest = curve.slope(_DARKEST)
    light, slope = curve.tangent(x)
    pull = multiplier / stiffness
    state = blurred - pull
    inner = light + blur.adjoint(multiplier) / (grip * weight)
    for number in range(effort.rounds):
        if number:
            light, slope = curve.tangent(x)
        split = state + pull
        spectrum = blur.spectrum(2 * light - inner)
        sampled = blur.sampled(spectrum)
        dual = blur.spectrum(split + pull)
        dual -= sampled
        dual *= damping
        sampled += dual * blur.power
        spectrum += blur.spread(dual)
        blurred = blur.coarse(sampled)
        state += _RELAXATION * (blurred - split)
        inner += _RELAXATION * (blur.fine(spectrum) - light)

        pull = share * samples.misfit(state)
        # One Newton step on (x − point)² + grip · (g⁻¹(x) − inner)².
        np.maximum(slope, flattest, out=slope)
        gain = grip * slope
        move = (point - x + gain * (inner - light)) / (1 + gain * slope)
        x = np.maximum(x + move.clip(-_STRIDE, _STRIDE, out=move), lowest)
    return x, blurred, pull * stiffness
