"""Refining a kernel by variational Bayes (Levin et al., 2011; Wipf and Zhang, 2014).

Each gradient of the scene is Gaussian, with a variance of its own. The kernel is fitted to their
posterior, uncertainty included, and not to a few edges. So texture counts too, and the faint parts
of a long shake are found. The kernel comes out thicker than with the ℓ0 prior.
"""

import cv2
import numpy as np

from ered_onnx._physics.conjugate import conjugate_gradients
from ered_onnx._psf import packed, taps
from ered_onnx._psf.region import Padded, Region, gradient
from ered_onnx._types import Array

_ROUNDS, _STEPS = 8, 3  # of alternation, and of conjugate gradients in each
_LEAST_NOISE = 0.01  # of a gradient, which includes the error of the model
_RELAXATION = 1.8
# Uncertainty is taken pixel by pixel, which misses that it is greatest at the finest scale.
_UNCERTAINTY = np.array([[-1, -2, -1], [-2, 24, -2], [-1, -2, -1]], np.float32) / 12


def _mean(start: Array, slope: Array, gain: Array, prior: Array, scale: Array) -> Array:
    """Steps towards the x that minimises ‖mask · (k ∗ x − y)‖² + Σ prior · x².

    `slope` is the first term's descent at `start`. Its curvature is bounded by `gain`, that of a
    blur with no mask, which takes half as many transforms.
    """

    def curvature(x: Array) -> Array:
        return packed.inverse(packed.forward(x) * gain) + prior * x

    right = slope - prior * start
    return start + conjugate_gradients(curvature, right, _STEPS, 0, lambda r: r * scale)


def refined(region: Region, kernel: Array) -> Array:
    """A better kernel of the same shape. Pad `kernel` with zeros to let it grow."""
    region = region.window_for(max(kernel.shape), 300)
    power = max(_LEAST_NOISE, 1.5 * region.noise()) ** 2
    padded = Padded(region.high_passed(), kernel.shape)
    mask = padded.embedded(region.weights(max(kernel.shape) // 4 + 1)[:-1, :-1])
    y = gradient(padded.plane)
    means, variance = [part * mask for part in y], np.full(padded.grid, 3e-3, np.float32)
    masked, spectra = packed.forward(mask), [packed.forward(mean) for mean in means]

    def residuals() -> list[Array]:
        blurred = (packed.inverse(packed.convolve(spectrum, blur)) for spectrum in spectra)
        return [packed.forward(mask * (a - b)) for a, b in zip(y, blurred, strict=True)]

    for count in range(-2, _ROUNDS):
        blur = packed.transfer(kernel, padded.grid)
        if count in (-2, _ROUNDS // 2):
            squared = packed.transfer(kernel**2, padded.grid)
            coverage = packed.inverse(packed.correlate(masked, squared)).clip(0)
        prior, gain = power / variance, packed.power(blur)
        scale = 1 / (coverage + prior)
        slopes = (packed.inverse(packed.correlate(part, blur)) for part in residuals())
        means = [_mean(*pair, gain, prior, scale) for pair in zip(means, slopes, strict=True)]
        variance = (means[0] ** 2 + means[1] ** 2) / 2 + power * scale
        spectra = [packed.forward(mean) for mean in means]
        if count < 0:  # the variances settle first
            continue
        curvature = np.add(*map(packed.correlate, spectra, spectra))
        target = packed.convolve(curvature, blur) + sum(map(packed.correlate, residuals(), spectra))
        covariance = 2 * power * cv2.sumElems(scale * mask)[0] * _UNCERTAINTY
        latest = taps.fitted(curvature, target, kernel, covariance)
        if not latest.any():
            break
        step = _RELAXATION if count < _ROUNDS - 1 else 1
        kernel = (kernel + step * (latest / latest.sum() - kernel)).clip(0)
        kernel /= kernel.sum()
    return taps.pruned(kernel, 0.055, 0.6)
