"""Finding the lights that are many times brighter than white.

No denoiser knows such values, and a least-squares step spreads them into ripples. Richardson and
Lucy's multiplicative update keeps light positive and gathers a streak into its source within a few
steps. Here a clipped sample takes part only while it is not yet explained, and each pixel's step
is divided by the share of its light that those samples see.
"""

import numpy as np

from ered_onnx._cores import side_by_side
from ered_onnx._physics.blur.padded import PaddedBlur
from ered_onnx._physics.filters import raised
from ered_onnx._types import Array

_SCREENING, _SETTLING = 4, 7  # steps before and after the likely lamps are raised to their bound
_PEDESTAL = 0.02  # light added everywhere, so that noise in the shadows makes no large ratio
_UNSEEN = 0.003  # the share of its light below which a pixel hardly moves
_OVERSHOOT = 1.5  # the power to which each update's factor is raised
_SUSPECT = (1.3, 1.7)  # the light from which a pixel may be a lamp, and from which it surely is
_CROWDED = (0.25, 0.5)  # the same for the share of clipped samples that makes an area a white sky


def scene_light(blur: PaddedBlur, light: Array, seen: Array, clipped: Array, noise: float) -> Array:
    """A Richardson-Lucy deconvolution of `light`, good enough to locate its lamps."""

    def one(channel: tuple[PaddedBlur, slice]) -> Array:
        own, part = channel
        return _plane_light(own, light[part], seen, clipped[part], noise)

    return np.concatenate(side_by_side(one, blur.channels(len(light))))


def _plane_light(
    blur: PaddedBlur, light: Array, seen: Array, clipped: Array, noise: float
) -> Array:
    pedestal = _PEDESTAL + noise
    light = np.maximum(light, 0) + pedestal

    def gathered(samples: Array) -> Array:
        return np.maximum(blur.adjoint(samples), 0) + _UNSEEN

    def improved(scene: Array, steps: int) -> Array:
        earlier = scene
        for step in range(steps):
            ahead = scene
            if step > 1:  # Nesterov's momentum, on the logarithm
                ahead = scene * raised((scene / earlier).clip(0.5, 2), (step - 1) / (step + 2))
            ratio = light / np.maximum(blur.forward(ahead), pedestal / 2)
            counted = seen * (~clipped | (ratio > 1))
            factor = gathered(counted * ratio) / (gathered(counted) if any_clipped else coverage)
            earlier, scene = scene, ahead * raised(factor, _OVERSHOOT)
        return scene

    coverage, any_clipped = gathered(seen), clipped.any()
    scene = improved(gathered(seen * light) / coverage, _SCREENING)
    if scene.max() - pedestal < _SUSPECT[0]:
        return scene - pedestal
    # From below, a lamp grows ever more slowly as its streak reaches white. From above it settles
    # at once, and its light cannot exceed what the unclipped samples around it hold.
    most = coverage / gathered(seen * ~clipped / light)
    # Inside a white sky that bound is empty, and nothing would bring a pixel down again.
    crowd = _neighbourhood(clipped.astype(light.dtype), blur.kernel_shape)
    share = _ramp(scene - pedestal, *_SUSPECT) * (1 - _ramp(crowd, *_CROWDED))
    scene *= np.power(np.maximum(most / scene, 1), share, np.ones_like(scene), where=share > 0)
    return improved(scene, _SETTLING) - pedestal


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
