"""The shake that does most for a region: several kinds of fit compete before the judge."""

import math

from ered_onnx._physics.tone import SRGB
from ered_onnx._psf import l0, search, simple, strokes, taps
from ered_onnx._psf.judge import MOST_GAIN, Judged, judge
from ered_onnx._psf.region import Region
from ered_onnx._psf.streaks import recurring_streak
from ered_onnx._types import Array

_AMPLE, _HOPELESS = 7.0, -3.0  # gains in dB that need no other fit, and that no refit mends
_EXACT, _NEAR = 0.3, 1.5  # shortfalls in dB: of a line that needs no fit, and of a finished fit
_CURVED = -2.0  # the log odds of a tone curve from which a fit in linear light is worth trying
_LEAD = 2.0  # such a fit is granted the curve's log odds less 1 as dB, up to this
_PROMISING = 2.0  # the gain of a line that competes
_SKEWED = 0.3  # a scene with less skewness is no page, and has no field of lights
_STROKES = 39  # the side of a kernel that is fitted to strokes, at full size and at half
_ROUNDS, _PROGRESS = 5, 0.2  # of fitting again, and the dB that each must gain
_MISSES = 1  # the rounds that may gain nothing, since the way to a better fit is uneven
_LEVEL = 0.25  # the share of its peak at which a kernel is cut off for that
#: A kernel with a tap above this is that of a sharp image.
SHARP = 0.25


def best_of(region: Region, kernels: list[Array], side: int = 256, lead: float = 0) -> Judged:
    """Choose the first kernel, unless another gains `lead` dB more. Judge it at its own scale."""
    verdicts = judge(region, kernels, side)
    index = max(
        range(len(kernels)), key=lambda n: min(verdicts[n].gain, MOST_GAIN) - lead * (n > 0)
    )
    if taps.extent(kernels[index]) < max(map(taps.extent, kernels)):
        verdicts[index] = judge(region, [kernels[index]], side)[0]
    return Judged(kernels[index], verdicts[index])


def _settled(best: Judged) -> bool:
    """Tell whether a kernel gains so much, and so nearly all there is, that the search may end."""
    return best.verdict.gain > _AMPLE and best.verdict.shortfall < _NEAR


def in_light(region: Region) -> Region:
    """Undo sRGB's curve, and keep the contrast that the region had."""
    light = SRGB.decode(region.grey)
    scale = float(region.grey.std() / (light.std() + 1e-6))
    return Region(scale * light, region.invalid, region.holes)


def _from_strokes(region: Region, most: int) -> list[Array]:
    window, found = region.most_edges(500), []
    if abs(skew := strokes.skewness(window)) < _SKEWED:
        return []
    for zoom in (1, 2) if most > 1.7 * _STROKES else (1,):
        small = window.reduced(zoom).most_edges(250)
        rough = strokes.from_strokes(small, min(_STROKES, most // zoom), dark=skew < 0)
        found.append(search.refitted(region, rough, most, zoom))
    return found


def _from_light(region: Region, most: int) -> list[Array]:
    return [search.free_form(in_light(region), most)]


def _from_streaks(region: Region, most: int) -> list[Array]:
    streak = recurring_streak(region, most)
    return [] if streak is None else [streak]


def _from_half(region: Region, most: int) -> list[Array]:
    """Fit at half the size, where the faint parts of a long trail stand out more."""
    if most < 2 * _STROKES:
        return []
    return [search.refitted(region, search.free_form(region.reduced(2), most // 2), most, 2)]


# Each is tried while the best gain so far is above its number. The quick ones always are.
_FURTHER_FITS = (
    (_from_streaks, -math.inf),
    (_from_light, _HOPELESS),
    (_from_strokes, -math.inf),
    (_from_half, 0),
)


def _levelled(region: Region, best: Judged, most: int) -> Judged:
    """Fits again from the kernel with its peaks cut off, for as long as that gains.

    A failed fit is mostly a part of the true path with too much weight on one point.
    """
    skew = strokes.skewness(region.most_edges(500))
    seen = in_light(region) if best.verdict.curve > _CURVED else region
    latest, misses = best.kernel, 0
    for _ in range(_ROUNDS):
        if best.verdict.gain < _HOPELESS or _settled(best) or best.kernel.max() > SHARP:
            break
        start = latest.clip(0, _LEVEL * latest.max())
        starts, side = [start / start.sum()], min(taps.extent(start) + 12, most)
        if abs(skew) > _SKEWED and side < 2 * _STROKES:
            starts.append(strokes.from_strokes(seen.most_edges(300), side, skew < 0, starts[0]))
        found = best_of(region, [search.refitted(seen, kernel, most) for kernel in starts])
        latest = found.kernel
        if found.verdict.gain > best.verdict.gain + _PROGRESS:
            best = found
        elif (misses := misses + 1) > _MISSES:
            break
    return best


def best_shake(region: Region, most: int) -> Judged:
    """Find the line or free-form kernel, with sides of at most `most`, that gains most."""
    line = simple.best_line(region, most, lambda verdict: verdict.gain > _PROMISING)
    if line.verdict.gain > 2 * _PROMISING and line.verdict.shortfall < _EXACT:
        return line
    best = best_of(region, [search.free_form(region, most)])
    for fit, least in _FURTHER_FITS:
        if least < best.verdict.gain and not _settled(best) and (more := fit(region, most)):
            best = best_of(region, [best.kernel, *more])
    if best.verdict.curve > _CURVED and best.verdict.gain > _HOPELESS:
        light = in_light(region)
        refit = l0.polished(light, search.refitted(light, best.kernel, most), most)
        # Behind a curve, a fit to stored values loses the trail's faint end, which is hard to see.
        best = best_of(region, [refit, best.kernel], lead=min(best.verdict.curve - 1, _LEAD))
    best = _levelled(region, best, most)
    return best_of(region, [line.kernel, best.kernel]) if line.verdict.gain > _PROMISING else best
