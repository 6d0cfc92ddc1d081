"""Finding the lights that are many times brighter than white.

No denoiser knows such values, and a least-squares step spreads them into ripples. Richardson and
Lucy's multiplicative update keeps light positive and gathers a streak into its source within a few
steps. Here a clipped sample takes part only while it is not yet explained, and each pixel's step
is divided by the share of its light that those samples see.
"""

import numpy as np

from ered_onnx._physics.blur.planes import PlaneBlur
from ered_onnx._types import Array

_SCREENING, _SETTLING = 4, 7  # steps before and after the suspects are raised
_VEIL = 0.02  # light added everywhere, so that noise in the shadows makes no large ratio
_UNSEEN = 0.003  # the share of its light below which a pixel hardly moves
_OVERSHOOT = 1.5
_SUSPECT = (1.3, 1.7)
_CROWDED = (0.25, 0.5)


def scene_light(blur: PlaneBlur, light: Array, seen: Array, clipped: Array, noise: float) -> Array:
    """A rough deconvolution of `light` that is right about its lamps."""

    def one(channel: PlaneBlur, part: slice) -> Array:
        return _plane_light(channel, light[part], seen, clipped[part], noise)

    return np.concatenate(blur.by_channel(len(light), one))


def _plane_light(blur: PlaneBlur, light: Array, seen: Array, clipped: Array, noise: float) -> Array:
    veil = _VEIL + noise
    light = np.maximum(light, 0) + veil

    def gathered(samples: Array) -> Array:
        return np.maximum(blur.adjoint(samples), 0) + _UNSEEN

    def improved(scene: Array, steps: int) -> Array:
        earlier = scene
        for step in range(steps):
            ahead = scene
            if step > 1:  # Nesterov's momentum, on the logarithm
                ahead = scene * _power((scene / earlier).clip(0.5, 2), (step - 1) / (step + 2))
            ratio = light / np.maximum(blur.forward(ahead), veil / 2)
            pulling = seen * (~clipped | (ratio > 1))
            factor = gathered(pulling * ratio) / (gathered(pulling) if any_clipped else coverage)
            earlier, scene = scene, ahead * _power(factor, _OVERSHOOT)
        return scene

    coverage, any_clipped = gathered(seen), clipped.any()
    scene = improved(gathered(seen * light) / coverage, _SCREENING)
    if scene.max() - veil < _SUSPECT[0]:
        return scene - veil
    # From below, a lamp grows ever more slowly as its streak reaches white. From above it settles
    # at once, and its light cannot exceed what the unclipped samples around it hold.
    most = coverage / gathered(seen * ~clipped / light)
    # Inside a white sky that bound is empty, and nothing would bring a pixel down again.
    crowd = _neighbourhood(clipped.astype(light.dtype), blur.blur.kernel.shape[:2])
    share = _ramp(scene - veil, *_SUSPECT) * (1 - _ramp(crowd, *_CROWDED))
    scene *= np.maximum(most / scene, 1) ** share
    return improved(scene, _SETTLING) - veil


def _power(base: Array, exponent: float) -> Array:
    return np.exp(exponent * np.log(base))  # about twice as fast as NumPy's power


def _ramp(values: Array, low: float, high: float) -> Array:
    return ((values - low) / (high - low)).clip(0, 1)


def _neighbourhood(planes: Array, kernel_shape: tuple[int, ...]) -> Array:
    """The mean of the samples within a kernel's width of each pixel of x."""
    reach = max(*kernel_shape, 9)
    for axis, side in enumerate(kernel_shape, 1):
        sums = np.cumsum(np.insert(planes, 0, 0, axis), axis)
        centres = np.arange(planes.shape[axis]) - side // 2
        first, last = ((centres + k).clip(0, len(centres)) for k in (-reach, reach + 1))
        planes = (sums.take(last, axis) - sums.take(first, axis)) / (2 * reach + 1)
    return planes
