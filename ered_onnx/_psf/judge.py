"""Judging a kernel by what it makes of the image, with no sharp image to compare with.

A small convolutional network reads a quick restoration. Its card is `models/psf-judge.md`.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from ered_onnx._engine.estimators import shipped_session
from ered_onnx._psf import taps
from ered_onnx._psf.region import Region
from ered_onnx._psf.trial import Trial, flaws, trial
from ered_onnx._types import Array

MODEL = "psf-judge"
PATCH = 8  # the side of each part that the network answers for
MOST_GAIN = 12  # in dB. The judge was not taught to rank greater gains
LEAST_SIDE = 48  # of a region that can be judged
# A kernel is reduced to the usual extent by at most this factor, or by more to the longest.
_USUAL, _REDUCTION, _LONGEST = 25, 2.0, 44
# A long shake differs a little from place to place, which no reduced window shows. At these
# extents, its misfit is at least these shares of its effect.
_UNSEEN = (40, 60), (0, 0.42)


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
    #: How many dB more the true kernel is expected to gain, up to 6.
    shortfall: float = 0
    #: The log odds that the blur is a lens's, and not a shake.
    lens: float = 0


class Judged(NamedTuple):
    kernel: Array
    verdict: Verdict


class Patches(NamedTuple):
    """What the judge says of one kernel in each patch of a window. Each field is rows×columns."""

    #: The expected gain, in dB.
    gain: Array
    #: The expected squared error of the patch as it is, which is small where it is flat or sharp.
    stake: Array
    #: The expected squared error that the kernel makes in predicting the patch.
    misfit: Array
    #: The probability that the patch has detail and is in focus.
    sharp: Array
    #: A rough radius of its blur, in pixels.
    radius: Array


def network(trials: Sequence[Trial]) -> list[Array]:
    """Run the judge on trials of one size. Returns its raw answers: for each, and each patch."""
    feeds = {
        "planes": np.array([x.planes for x in trials]),
        "judged": np.array([x.judged[::PATCH, ::PATCH] for x in trials]),
        "numbers": np.array([np.hstack([x.numbers, flaws(x.planes, x.judged)]) for x in trials]),
    }
    return shipped_session(MODEL).run_all(feeds)


def _from_log_levels(logs: Array) -> Array:
    return np.exp(np.minimum(logs, 5)) / 255


def examine(window: Region, kernels: Sequence[Array], border: int) -> list[tuple[Verdict, Patches]]:
    """Judge each kernel on all of a window but its border, as a whole and patch by patch."""
    trials, found = [trial(window, kernel, border) for kernel in kernels], []
    for kernel, shown, whole, parts in zip(kernels, trials, *network(trials), strict=True):
        gain, odds, curve, misfit, shortfall, lens = whole.tolist()
        effect = float((cv2.filter2D(window.grey, -1, kernel) - window.grey).std())
        misfit = float(_from_log_levels(misfit))
        verdict = Verdict(
            3 * gain, odds, curve, misfit, effect, shown.curve_effect, 3 * shortfall, lens
        )
        gains, stakes, misfits, sharp, radii, _ = np.moveaxis(parts, 2, 0)
        judged = shown.judged[::PATCH, ::PATCH]
        stakes, misfits = judged * _from_log_levels(stakes) ** 2, _from_log_levels(misfits) ** 2
        sharp = judged * (1 + np.tanh(sharp / 2)) / 2
        radii = np.expm1(radii.clip(0, 4))
        found.append((verdict, Patches(3 * gains, stakes, misfits, sharp, radii)))
    return found


def border_of(window: Region) -> int:
    """Return the width of a window's rim that is not judged, since its edge leaves echoes there."""
    return min(16, min(window.grey.shape) // 6)


def judge(region: Region, kernels: Sequence[Array], side: int = 256) -> list[Verdict]:
    """Judge each kernel in the same window: that of about side² pixels with the most edges.

    The image is first reduced to shorten the kernels, but not so far that it hides their faults.
    """
    length = max(map(taps.extent, kernels))
    shown = min(max(length / _REDUCTION, _USUAL), _LONGEST)
    factor = max(min(length / shown, min(region.grey.shape) / LEAST_SIDE), 1)
    window = region.most_edges(round(side * factor)).reduced(factor)
    reduced = [taps.centred(taps.reduced(kernel, factor)) for kernel in kernels]
    verdicts = [verdict for verdict, _ in examine(window, reduced, border_of(window))]
    unseen = float(np.interp(length, *_UNSEEN))
    return [replace(x, misfit=max(x.misfit, unseen * x.effect)) for x in verdicts]


def pooled(verdicts: Sequence[Verdict]) -> Verdict:
    """Join the verdicts on parts of an image into one. Flat parts count for little."""
    columns = np.array([astuple(v) for v in verdicts]).T
    gain, odds, curve, misfit, effect, curve_effect, shortfall, lens = columns
    stake = effect + 1e-9
    return Verdict(
        -10 * math.log10(np.average(10 ** (-gain / 10), weights=stake**2)),
        float(np.average(odds, weights=stake)),
        float(np.average(curve, weights=curve_effect + 1e-9)),
        *(float(np.sqrt(np.mean(x**2))) for x in (misfit, effect, curve_effect)),
        *(float(np.average(x, weights=stake)) for x in (shortfall, lens)),
    )
