"""An image's kernel or grid of kernels, or the reason why it is better left as it is."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ered_onnx._physics.kernel_grid import stacked
from ered_onnx._psf import selection, taps, varying
from ered_onnx._psf.candidates import SHARP, Judged, best_kernel
from ered_onnx._psf.judge import Verdict, judge, pooled
from ered_onnx._types import Array, Windowed

_LONGEST = 135  # the side of a kernel, unless its size is given
_ROUND = 0.9  # the correlation of a lens's kernel with itself, turned by a quarter
_USABLE, _SURE = 1.2, 3.0  # log odds of a gain
_UNEVEN = 1.0  # the dB that a grid must gain over one kernel
_MOST_LEFT = 1 / 3  # the share of a grid's cells that may be left as they are
_CURVE_WINDOW, _CURVE_WINDOWS = 256, 3  # the side of those that show a tone curve, and their count
_SAME = 0.5 / 255  # a curve that changes the restoration by less is a waste of time

_NO_FIT = "no PSF was found that improves the image (a moving subject, depth or too little detail)"
_DOUBTFUL = "the PSF is uncertain, so compare the result with the input"


@dataclass(frozen=True)
class Estimate:
    #: h×w, or rows×columns×h×w. A single tap where the image is to be left as it is.
    kernel: Array
    notes: tuple[str, ...] = ()
    verdict: Verdict | None = None


def _declined(reason: str) -> Estimate:
    return Estimate(taps.DELTA, (f"{reason}, so it is not deblurred",))


def _accepted(kernel: Array, verdict: Verdict, *notes: str) -> Estimate:
    if verdict.odds < _USABLE or verdict.gain < 0:
        return _declined(_NO_FIT)
    return Estimate(kernel, (*notes, *[_DOUBTFUL] * (verdict.odds < _SURE)), verdict)


def _as_grid(found: dict[varying.Place, Judged], shape: tuple[int, int], size: int) -> Estimate:
    left = sum(own.kernel.size == 1 for own in found.values())
    if left > _MOST_LEFT * len(found):
        return _declined("much of the image is sharp, or has a blur that no PSF was found for")

    def nearest(*place: int) -> Array:  # for a cell that is all holes too
        return taps.cropped(found[min(found, key=lambda x: math.dist(x, place))].kernel, size)

    grid = stacked([[nearest(row, col) for col in range(shape[1])] for row in range(shape[0])])
    note = f"the blur varies across the image, so each of {shape[1]}×{shape[0]} parts has its PSF"
    note += f"; none was found for {left}, which stay{'s' * (left == 1)} blurred" * (left > 0)
    return _accepted(
        grid, pooled([own.verdict for own in found.values() if own.kernel.size > 1]), note
    )


def estimate(image: Windowed, ceiling: float, size: int | None, uniform: bool = False) -> Estimate:
    """`image` has black at 0, white at 1 and NaN for holes. `size` bounds the kernel's sides.

    With `uniform`, the result is never a grid.
    """
    regions = selection.best_regions(image, ceiling)
    if not regions:
        return _declined("the image is too small to show its PSF (--kernel gives it)")
    region, shortest = regions[0], min(regions[0].grey.shape)
    if not region.has_edges():
        return _declined("the image has too few edges to show its PSF (--kernel gives it)")
    most = min(size, shortest // 2) if size else min(_LONGEST, shortest // 3)
    kernel, verdict = best_kernel(region, most)
    if kernel.max() > SHARP and verdict.odds < _SURE:
        return _declined("the image is sharp, at least in part")
    if verdict.odds < _SURE and taps.correlation(kernel, np.rot90(kernel))[0] > _ROUND:
        return _declined("the image is soft, but that may be the scene itself and not a blur")
    kernel = taps.centred(kernel, size or _LONGEST)
    shape, cells = selection.grid_cells(image, ceiling, taps.extent(kernel))
    if len(cells) < 2:
        return _accepted(kernel, verdict)
    verdicts = varying.verdicts_on(cells, kernel)
    whole = pooled(list(verdicts.values()))
    if not uniform and (whole.odds < _SURE or whole.gain < 2 * _UNEVEN):
        found = varying.local_kernels(cells, kernel, verdicts, most)
        if (
            found
            and pooled([own.verdict for own in found.values()]).gain > max(whole.gain, 0) + _UNEVEN
        ):
            return _as_grid(found, shape, size or _LONGEST)
    return _accepted(kernel, whole)


def curve_odds(verdict: Verdict) -> float:
    """The log odds that a tone curve came after the blur, or −∞ if it makes no difference."""
    return verdict.curve if verdict.curve_effect > _SAME else -math.inf


def judge_given(image: Windowed, ceiling: float, kernel: Array) -> Verdict | None:
    """The verdict on a known kernel, where the image has most edges. None if it is too small."""
    side = max(_CURVE_WINDOW, 6 * taps.extent(kernel))
    regions = selection.best_regions(image, ceiling, side, _CURVE_WINDOWS)
    regions = [region for region in regions if min(region.grey.shape) > max(kernel.shape)]
    if not regions:
        return None
    verdict = pooled([judge(region, [kernel])[0] for region in regions])
    if verdict.curve > 0 and any(region.invalid.any() for region in regions):
        # A clipped streak looks alike with and without a curve, so the rest must show one too.
        rest = pooled([judge(selection.without_clipped(x), [kernel])[0] for x in regions])
        verdict = replace(verdict, curve=min(verdict.curve, rest.curve))
    return verdict
