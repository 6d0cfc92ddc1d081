"""Telling whether a tone curve came after a blur whose PSF is known.

A small network of its own reads the same trials as the judge of estimated PSFs, which misses more
curves. Both are described in `models/psf-judge.md`.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._measures.weights import weights_beside
from ered_onnx._psf import selection, taps
from ered_onnx._psf.judge import LEAST_SIDE, border_of
from ered_onnx._psf.region import Region
from ered_onnx._psf.trial import Trial, flaws, trial
from ered_onnx._types import Array, Windowed

_STRIDES = (2, 2, 1, 2, 1)
_LONGEST = 25  # a longer kernel is shown on an image that is reduced until it has this extent
_WINDOW, _WINDOWS = 256, 3  # the side of those that are looked at, and their count
_SAME = 0.5 / 255  # a curve that changes the restoration by less is a waste of time


def _layer(name: str, x: Array) -> Array:
    """Apply a dense layer to the last axis, or a convolution to the last three."""
    weight, bias = (weights_beside(__file__)[f"{name}.{part}"] for part in ("weight", "bias"))
    return np.tensordot(x, np.moveaxis(weight, (0, 1), (-1, -2)), weight.ndim - 1) + bias


def _network(shown: Trial) -> float:
    """Return the log odds of a curve in one trial."""
    x, cell = shown.planes, math.prod(_STRIDES)
    for index, stride in enumerate(_STRIDES):
        padded = np.pad(x, [(1, 1), (1, 1), (0, 0)])
        windows = sliding_window_view(padded, (3, 3, x.shape[2]))[::stride, ::stride, 0]
        y = np.maximum(_layer(f"conv.{index}", windows), 0)
        x = x + y if y.shape == x.shape else y
    judged = shown.judged[::cell, ::cell, None]
    weights = (judged, judged * np.exp(_layer("attention", x).clip(-8, 8)))
    means = [(x * w).sum((0, 1)) / w.sum() for w in weights]
    x = np.hstack([*means, shown.numbers, flaws(shown.planes, shown.judged)])
    for name in ("dense.0", "dense.1"):
        x = np.maximum(_layer(name, x), 0)
    return float(_layer("dense.2", x)[2])


def _trial_of(region: Region, kernel: Array) -> Trial:
    factor = max(min(taps.extent(kernel) / _LONGEST, min(region.grey.shape) / LEAST_SIDE), 1)
    window = region.most_edges(round(_WINDOW * factor)).reduced(factor)
    return trial(window, taps.centred(taps.reduced(kernel, factor)), border_of(window))


def _pooled(regions: list[Region], kernel: Array) -> tuple[float, float]:
    """Return the regions' log odds of a curve, and the RMS change that it makes in them."""
    trials = [_trial_of(region, kernel) for region in regions]
    effects = np.array([shown.curve_effect for shown in trials])
    odds = np.average([_network(shown) for shown in trials], weights=effects + 1e-9)
    return float(odds), float(np.sqrt(np.mean(effects**2)))


def if_it_matters(odds: float, effect: float) -> float:
    """Return a curve's log odds, or −∞ if its `effect` on the restoration is too small to see."""
    return odds if effect > _SAME else -math.inf


def given_odds(image: Windowed, ceiling: float, kernel: Array) -> float:
    """Return the log odds of a curve behind a known kernel, or 0 if the image is too small."""
    side = max(_WINDOW, 6 * taps.extent(kernel))
    regions = selection.best_regions(image, ceiling, side, _WINDOWS)
    regions = [region for region in regions if min(region.grey.shape) > max(kernel.shape)]
    if not regions:
        return 0.0
    odds, effect = _pooled(regions, kernel)
    if odds > 0 and any(region.invalid.any() for region in regions):
        # A clipped streak looks alike with and without a curve, so the rest must show one too.
        odds = min(odds, _pooled([selection.without_clipped(x) for x in regions], kernel)[0])
    return if_it_matters(odds, effect)
