"""An image's kernel, grid of kernels or map of radii, or the reason why it is left as it is."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ered_onnx._notes import Note
from ered_onnx._physics.kernel_grid import stacked
from ered_onnx._physics.radius_map import map_kernel
from ered_onnx._psf import depth, selection, taps, varying
from ered_onnx._psf.candidates import SHARP, best_shake
from ered_onnx._psf.judge import Judged, Verdict, pooled
from ered_onnx._psf.region import Region
from ered_onnx._psf.simple import Round, best_disk, best_round
from ered_onnx._types import Array, Windowed

_LONGEST = 135  # the side of a kernel, unless its size is given
_ROUND = 0.9  # the correlation of a lens's kernel with itself, turned by a quarter
_USABLE, _SURE = 1.2, 3.0  # log odds of a gain
_SHAKEN, _LENS = -2.5, 2.5  # log odds of a lens's blur, beyond which the other kind is not tried
_MARGIN = 1.0  # the dB by which a free-form kernel must beat a round one, and a grid one kernel
_WORTHWHILE, _CLEAR = 0.8, 2.0  # gains in dB of the parts that a round kernel is used on
_RIVAL = 3  # a free-form kernel that competes with a good disk spans about this many radii
_SOFT_RADIUS = 2.5  # of the blur of a background that is soft
_LONG = 50  # a longer kernel is hard to judge, so it must be sure, and forms no grid
_MOST_LEFT = 1 / 3  # the share of a grid's cells that may be left as they are

_DOUBTFUL = Note(
    "psf-uncertain", "the PSF is uncertain, so compare the result with the input", True
)


@dataclass(frozen=True)
class Estimate:
    #: h×w, rows×columns×h×w, or one that carries a map. A single tap if nothing is to be done.
    kernel: Array
    notes: tuple[Note, ...] = ()
    verdict: Verdict | None = None


def _declined(code: str, reason: str, advice: str = "") -> Estimate:
    text = f"{reason}, so it is not deblurred" + f" ({advice})" * bool(advice)
    return Estimate(taps.DELTA, (Note(code, text, True),))


_TOO_SMALL = _declined("too-small", "the image is too small to show its PSF (--kernel gives it)")
_FLAT = _declined("no-edges", "the image has too few edges to show its PSF (--kernel gives it)")
_SHARP = _declined("sharp", "the image is sharp, at least in part")
_SUBJECT = _declined(
    "sharp-subject",
    "the image has a sharp subject before a soft background",
    "--blur defocus sharpens the rest",
)
_SOFT = _declined(
    "soft-scene",
    "the image is soft, but that may be the scene itself and not a blur",
    "--blur defocus sharpens it",
)
_NO_FIT = _declined(
    "no-psf", "no PSF was found that improves the image (a moving subject, or too little detail)"
)
_NOT_FOR_STACK = _declined(
    "no-psf",
    "no PSF was found that is sure to suit every plane of the stack",
    "--kernel gives one, and --volume deconvolves a z-stack",
)
_PARTLY = _declined("no-psf", "much of the image is sharp, or has a blur that no PSF was found for")


def _accepted(kernel: Array, verdict: Verdict, *notes: Note) -> Estimate:
    """Use a kernel if a gain is likely, with a warning unless it is sure."""
    needed = _SURE if kernel.ndim == 2 and taps.extent(kernel) > _LONG else _USABLE
    if verdict.odds < needed or verdict.gain < 0:
        return _NO_FIT
    return Estimate(kernel, (*notes, *[_DOUBTFUL] * (verdict.odds < _SURE)), verdict)


def _as_grid(found: dict[varying.Place, Judged], shape: tuple[int, int], size: int) -> Estimate:
    """Join the cells' kernels into a grid, unless too many cells have none."""
    left = sum(own.kernel.size == 1 for own in found.values())
    if left > _MOST_LEFT * len(found):
        return _PARTLY

    def nearest(*place: int) -> Array:  # for a cell that is all holes too
        return taps.cropped(found[min(found, key=lambda x: math.dist(x, place))].kernel, size)

    grid = stacked([[nearest(row, col) for col in range(shape[1])] for row in range(shape[0])])
    note = f"the blur varies across the image, so each of {shape[1]}×{shape[0]} parts has its PSF"
    note += f"; none was found for {left}, which stay{'s' * (left == 1)} blurred" * (left > 0)
    verdict = pooled([own.verdict for own in found.values() if own.kernel.size > 1])
    return _accepted(grid, verdict, Note("psf-grid", note))


@dataclass(frozen=True)
class _Search:
    """One image, and what its PSF may be."""

    image: Windowed
    ceiling: float
    #: The part of it with the most edges.
    region: Region
    #: The longest side of a kernel while it is fitted, and once it is centred.
    most: int
    size: int
    uniform: bool

    def shaken(self, best: Judged) -> Estimate:
        """Check a shake on each cell of the image, and let a grid of shakes compete with it."""
        kernel, verdict = best
        if kernel.max() > SHARP and verdict.odds < _SURE:
            return _SHARP
        if verdict.odds < _SURE and taps.correlation(kernel, np.rot90(kernel))[0] > _ROUND:
            return _SOFT
        kernel = taps.centred(kernel, self.size)
        shape, cells = selection.grid_cells(self.image, self.ceiling, taps.extent(kernel))
        if len(cells) < 2:
            return _accepted(kernel, verdict)
        verdicts = varying.verdicts_on(cells, kernel)
        whole = pooled(list(verdicts.values()))
        uneven = whole.odds < _SURE or whole.gain < 2 * _MARGIN
        if uneven and not self.uniform and taps.extent(kernel) <= _LONG:
            found = varying.local_kernels(cells, kernel, verdicts, self.most)
            gain = pooled([own.verdict for own in found.values()]).gain if found else 0
            if found and gain > max(whole.gain, 0) + _MARGIN:
                grid = _as_grid(found, shape, self.size)
                # The best of many guesses in each cell flatters a grid, so a doubtful one loses.
                if _DOUBTFUL not in grid.notes or whole.odds < _USABLE:
                    return grid
        return _accepted(kernel, whole)

    def defocused(self, lens: Round, asked: bool) -> Estimate:
        """Check a round kernel on each patch of the image, and map the radius if it varies.

        If the user `asked` for defocus to be undone, it is not taken for the scene or for art.
        """
        survey = depth.Survey(self.image, self.ceiling, lens.radius)
        first = survey.patches(lens.radius, lens.gaussian)
        sharp = depth.in_focus(first)
        if not asked and depth.has_subject(sharp):
            soft = np.average(first.radius, weights=~sharp + 1e-9) > _SOFT_RADIUS
            return _SUBJECT if soft else _SHARP
        found = depth.radius_map(survey, lens.radius, first, self.most)
        if (
            found.gain < (0 if asked else _WORTHWHILE)
            or found.share < _MOST_LEFT
            or not found.radii.any()
        ):
            return _SHARP if sharp.any() else _NO_FIT
        if lens.gaussian and found.gain < _CLEAR and not asked:
            return _SOFT
        kernel = taps.centred(lens.kernel, self.size)
        verdict = replace(lens.verdict, gain=found.gain, misfit=found.misfit)
        notes = (_DOUBTFUL,) * (found.gain < _CLEAR)
        if (found.radii == lens.radius).all():
            return Estimate(kernel, notes, verdict)
        if self.uniform:
            return _accepted(kernel, verdict)
        if lens.gaussian:  # a map holds disks
            return self.defocused(best_disk(self.region, self.most), asked)
        left = float((found.radii == 0).mean())
        text = "the defocus changes with depth, so each part has its radius"
        text += f"; {left:.0%} of the image is in focus or fits none, and is kept" * (left > 0.005)
        return Estimate(map_kernel(found.radii), (Note("radius-map", text), *notes), verdict)


def _lens_of(region: Region, most: int, blur: str) -> Round | None:
    """Find the best round kernel: where most edges are, or in the middle if those are in focus."""
    if blur == "shake":
        return None
    found = best_round(region, most, -math.inf if blur == "defocus" else _SHAKEN)
    if found and found.benefit < _WORTHWHILE and (middle := region.middle()) is not region:
        other = best_round(middle, most)
        return other if other and other.benefit > found.benefit else found
    return found


def estimate(
    image: Windowed, ceiling: float, size: int | None, uniform: bool = False, blur: str = "auto"
) -> Estimate:
    """Estimate the blur of an image that has black at 0, white at 1 and NaN for holes.

    `size` bounds the kernel's sides. With `uniform` the result is one kernel. `blur` is "defocus"
    or "shake" if the kind is known.
    """
    regions = selection.best_regions(image, ceiling)
    if not regions:
        return _TOO_SMALL
    region, shortest = regions[0], min(regions[0].grey.shape)
    if not region.has_edges():
        return _FLAT
    most = min(size, shortest // 2) if size else min(_LONGEST, shortest // 3)
    search = _Search(image, ceiling, region, most, size or _LONGEST, uniform)
    lens = _lens_of(region, most, blur)
    if lens is None or (lens.verdict.lens < 0 and blur != "defocus"):
        return search.shaken(best_shake(region, most))
    found = search.defocused(lens, blur == "defocus")
    if blur == "defocus" or (lens.verdict.lens > _LENS and (found.verdict or found is _SUBJECT)):
        return found
    # What a disk mends is no long shake, and a long fit would take the scene's lines for its own.
    mended = found.verdict and found.verdict.gain > _CLEAR
    shake = best_shake(region, min(most, round(_RIVAL * lens.radius) + 9) if mended else most)
    if found is _SUBJECT and shake.verdict.lens > _SHAKEN:
        return found
    if found is _NO_FIT and lens.verdict.lens < _LENS:  # a grid may fit where no one kernel does
        return search.shaken(shake)
    needed = max(found.verdict.gain if found.verdict else 0, lens.verdict.gain) + _MARGIN
    return search.shaken(shake) if shake.verdict.gain > needed else found


def for_stack(found: Estimate) -> Estimate:
    """Keep one plane's estimate for all the planes of its stack only if it is sure.

    The others may be sharper, and a kernel that is too wide draws rings and spots in them.
    """
    return _NOT_FOR_STACK if _DOUBTFUL in found.notes else found
