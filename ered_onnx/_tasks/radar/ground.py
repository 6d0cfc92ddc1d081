"""The ground that the dates of a series share: their mean, despeckled without losing its texture.

A despeckler takes fine texture for speckle. But speckle differs between two halves of the dates and
texture does not, so what was removed beyond the speckle can be put back. The fraction that is put
back minimises Stein's unbiased estimate of the error (SURE), locally and in two frequency bands.
At a fraction of 1 the ground is the plain mean, so it is never expected to be worse than that.
"""

from collections.abc import Callable, Iterable

import cv2
import numpy as np

from ered_onnx._physics.speckle import log_bias, log_deviation
from ered_onnx._tasks.radar.local import FIELD, NEAR, local_mean, smooth
from ered_onnx._types import Array

#: From a mean of intensities, its ENL at each pixel, and whether a draft will do, to its log
#: reflectivity.
DespeckleMean = Callable[[Array, Array, bool], Array]

_SPLIT = 1.0  # the width of the Gaussian that parts the two bands
# A residual holds texture where its energy exceeds that of speckle by this factor, in the fine
# band and in the coarse one. The margin covers the error of a local energy.
_MARGINS = (1.2, 2.0)
_PROBE = 0.25  # the size of the perturbation that measures the despeckler's divergence


def _halves(dates: Iterable[tuple[Array, float]], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Deal each pixel's dates alternately to two halves, and return their sums and their ENLs.

    Both are 2×H×W, and the sums are weighted by the ENL. Where a half is empty, the ENLs are NaN.
    """
    sums, looks = np.zeros((2, 2, *shape), np.float32)
    odd = np.zeros(shape, bool)
    for intensity, own in dates:
        seen = ~np.isnan(intensity)
        halves = np.stack([seen & ~odd, seen & odd])
        sums += np.where(halves, own * intensity, 0)
        looks += np.float32(own) * halves
        odd ^= seen
    looks[:, looks[1] == 0] = np.nan
    return sums, looks


def _unbiased_log(sums: Array, looks: Array) -> Array:
    return np.log(np.where(sums > 0, sums / looks, np.nan)) - log_bias(looks)


def _bands(image: Array) -> tuple[Array, Array]:
    coarse = cv2.GaussianBlur(image, (0, 0), _SPLIT)
    return image - coarse, coarse


def _texture(residual: Array, speckle: Array, removed: Array, bias: Array) -> Array:
    """The part of a despeckler's `residual` that is not speckle, in log intensity.

    `speckle` is an independent sample of the speckle, of which the despeckler removes `removed`.
    `bias` is the mean of the speckle's logarithm, which `residual` is free of.
    """
    known = np.isfinite(residual + speckle + removed)
    residual, speckle, removed = (
        np.where(known, x, 0).astype(np.float32) for x in (residual, speckle, removed)
    )
    texture = np.zeros_like(residual)
    for band, noise, margin in zip(_bands(residual), _bands(speckle), _MARGINS, strict=True):
        found, expected = smooth(band * residual, FIELD), smooth(noise * removed, FIELD)
        texture += band * ((found - margin * expected) / np.maximum(found, 1e-12)).clip(0, 1)
    # To second order, this keeps the mean intensity whatever fraction is put back.
    shared, energy = smooth(texture * residual, FIELD), smooth(residual**2, FIELD)
    fraction = shared / np.maximum(energy, 1e-12)
    return texture + fraction * bias + (shared - smooth(texture**2, FIELD)) / 2


def shared_ground(
    dates: Iterable[tuple[Array, float]],
    shape: tuple[int, ...],
    despeckle: DespeckleMean,
    draft: bool,
) -> Array:
    """The log reflectivity, from each date's intensity and ENL. NaN where fewer than two have data.

    A `draft` takes the despeckler to remove all speckle, which saves two calls of it.
    """
    sums, looks = _halves(dates, shape)
    total = looks.sum(0)
    mean, even_looks = sums.sum(0) / total, local_mean(total, NEAR) + 0 * total
    residual, bias = _unbiased_log(sums.sum(0), total), log_bias(total)
    # The ground cancels, and what is left is scaled to the strength of the mean's speckle.
    speckle = removed = np.subtract(*map(_unbiased_log, sums, looks))
    speckle *= log_deviation(total) / np.hypot(*map(log_deviation, looks))
    del sums, looks, total
    estimate = despeckle(mean, even_looks, draft)
    if not draft:
        perturbed = despeckle(mean * np.exp(_PROBE * np.nan_to_num(speckle)), even_looks, True)
        removed = speckle - (perturbed - despeckle(mean, even_looks, True)) / _PROBE
    return estimate + _texture(residual - estimate, speckle, removed, bias)
