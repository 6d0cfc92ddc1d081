"""Judging a kernel by what it makes of the image, with no sharp image to compare with.

A small convolutional network reads a quick restoration. `scripts/training/train_judge.py` fits it
to simulated cases, in which the gain and the tone curve are known.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cache
from pathlib import Path

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._psf import taps
from ered_onnx._psf.region import Region
from ered_onnx._psf.trial import Trial, flaws, trial
from ered_onnx._types import Array

WEIGHTS = Path(__file__).with_name("judge.npz")
STRIDES = (2, 2, 1, 2, 1)
LEAST_SIDE = 48  # of a region that can be judged
_LONGEST = 25  # a longer kernel is judged on an image that is reduced until it has this extent


@dataclass(frozen=True)
class Verdict:
    #: The expected gain in PSNR over the input, in dB.
    gain: float
    #: The log odds of a gain of 0.5 dB or more.
    odds: float
    #: The log odds that a tone curve came after the blur.
    curve: float
    #: The RMS error that the kernel makes in predicting the blurred image, where white is 1.
    misfit: float
    #: The RMS changes that the kernel and the curve make. They tell how much is at stake.
    effect: float
    curve_effect: float


@cache
def _weights() -> dict[str, Array]:
    with np.load(WEIGHTS) as stored:
        return {name: stored[name].astype(np.float32) for name in stored}


def _layer(name: str, x: Array) -> Array:
    """A dense layer on the last axis, or a convolution on the last three: rows, columns, planes."""
    weight, bias = (_weights()[f"{name}.{part}"] for part in ("weight", "bias"))
    return np.tensordot(x, np.moveaxis(weight, (0, 1), (-1, -2)), weight.ndim - 1) + bias


def network(shown: Trial) -> Array:
    """A third of the gain, its odds, the curve's odds, and the log of the misfit in levels."""
    x, cell = shown.planes, math.prod(STRIDES)
    for index, stride in enumerate(STRIDES):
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
    return _layer("dense.2", x)


def judge(region: Region, kernels: Sequence[Array], side: int = 256) -> list[Verdict]:
    """Each kernel's verdict in the same window: that of about side² pixels with the most edges."""
    length = max(map(taps.extent, kernels))
    factor = max(min(length / _LONGEST, min(region.grey.shape) / LEAST_SIDE), 1)
    window = region.most_edges(round(side * factor)).reduced(factor)
    border, verdicts = min(16, min(window.grey.shape) // 6), []
    for kernel in kernels:
        kernel = taps.centred(taps.reduced(kernel, factor))
        shown = trial(window, kernel, border)
        gain, odds, curve, misfit = network(shown).tolist()
        effect = float((cv2.filter2D(window.grey, -1, kernel) - window.grey).std())
        misfit = math.exp(min(misfit, 5)) / 255
        verdicts.append(Verdict(3 * gain, odds, curve, misfit, effect, shown.curve_effect))
    return verdicts


def pooled(verdicts: Sequence[Verdict]) -> Verdict:
    """The verdict on a whole image, from those on its parts. Flat parts count for little."""
    gain, odds, curve, misfit, effect, curve_effect = np.array([astuple(v) for v in verdicts]).T
    stake = effect + 1e-9
    return Verdict(
        -10 * math.log10(np.average(10 ** (-gain / 10), weights=stake**2)),
        float(np.average(odds, weights=stake)),
        float(np.average(curve, weights=curve_effect + 1e-9)),
        *(float(np.sqrt(np.mean(x**2))) for x in (misfit, effect, curve_effect)),
    )
