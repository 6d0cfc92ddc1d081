"""An image's kernel, or the reason why it is better left as it is."""

from dataclasses import dataclass

import cv2

from ered_onnx._psf import checks, lens, search, taps
from ered_onnx._psf.evidence import Evidence
from ered_onnx._psf.region import Region
from ered_onnx._psf.roll import roll
from ered_onnx._psf.selection import best_regions
from ered_onnx._psf.softness import edge_width
from ered_onnx._psf.streaks import recurring_streak
from ered_onnx._types import Array, Windowed

_SMALLEST, _LONGEST = 48, 135  # sides: of an image, and of a kernel unless its size is given
# A tap above the first means a sharp image, or above the second if edges are under the third wide.
_SHARP, _NEARLY_SHARP, _NARROW = 0.25, 0.15, 0.2
_ENOUGH, _CONVINCING = 0.045, 0.15  # evidence. Below the second, streaks of light count for more
_HARMFUL = 0.8  # the share of a part's squared error that a kernel may leave
_ROLLED = 0.1  # uniform blurs stay under about 0.06

_NO_FIT = "no single PSF fits the image (a moving subject, depth or a turning camera)"
_UNEVEN = "the blur varies across the image, so parts may stay blurred or ring"
_STREAKS = "the PSF is taken from streaks of light and could not be confirmed, so it may ring"


@dataclass(frozen=True)
class Estimate:
    #: A single tap where the image is to be left as it is.
    kernel: Array
    notes: tuple[str, ...] = ()
    #: The RMS of k ∗ y − y. The error from an inexact kernel is taken as a share of this.
    effect: float = 0


def _declined(reason: str) -> Estimate:
    return Estimate(taps.DELTA, (f"{reason}, so it is left nearly unchanged",))


def _accepted(region: Region, kernel: Array, size: int | None, *notes: str) -> Estimate:
    kernel = taps.centred(kernel, size) if size else taps.centred(kernel)
    grey = region.most_edges(700).grey
    return Estimate(kernel, notes, float((cv2.filter2D(grey, -1, kernel) - grey).std()))


def estimate(image: Windowed, ceiling: float, size: int | None) -> Estimate:
    """`image` has black at 0, white at 1 and NaN for holes. `size` bounds the kernel's sides."""
    regions = best_regions(image, ceiling, _SMALLEST)
    if not regions:
        return _declined("the image is too small to show its PSF (--kernel gives it)")
    region = regions[0]
    width = edge_width(region)
    if width is None:
        return _declined("the image has too few edges to show its PSF (--kernel gives it)")
    shortest = min(region.grey.shape)
    most = min(size, shortest // 2) if size else min(_LONGEST, shortest // 3)
    kernel = search.free_form(region, most)
    if kernel.max() > (_NEARLY_SHARP if width < _NARROW else _SHARP):
        return _declined("the image is sharp, at least in part")
    if roll(region) > _ROLLED:
        return _declined(_NO_FIT)
    gain = checks.gain(region, kernel)
    if gain < _CONVINCING and (streak := recurring_streak(region, most)) is not None:
        return _accepted(region, streak, size, _STREAKS)
    if gain < _ENOUGH:
        return _declined(_NO_FIT)
    error = checks.local_error(regions, kernel)
    if error > _HARMFUL:
        return _declined(_NO_FIT)
    length = taps.extent(kernel)
    shape = lens.round_kernel(Evidence(region.window_for(length, 400), length), kernel)
    return _accepted(region, kernel if shape is None else shape, size, *[_UNEVEN] * (error > 0))
