"""A PSF from a stack of one bead or several, or from one that was computed elsewhere."""

import numpy as np
from scipy import ndimage

from ered_onnx._notes import Note
from ered_onnx._physics.volume.sampling import MOST_REACH
from ered_onnx._types import Array
from ered_onnx.errors import InputError

_APART = 3.0  # widths across the axis, within which a second peak is a lobe of the first
_DIMMEST = 0.3  # of the brightest bead
_CLUMP = 1.6  # times the median brightness, from which a spot is more than one bead
_MOST_BEADS = 200
_CLEAN = 1e-5  # of the peak: noise that does no harm
_SMALLEST = 500  # voxels, of a stack that has room for a background
Place = tuple[int, ...]


def _noise(stack: Array) -> float:
    """The noise's standard deviation in the darkest quarter. Mixed differences cancel the rest."""
    if min(stack.shape) < 3 or stack.size < _SMALLEST:
        return 0.0
    rough = stack
    for axis in range(3):
        rough = np.diff(rough, 2, axis) / 6**0.5
    means = ndimage.uniform_filter(stack, 3)[1:-1, 1:-1, 1:-1]
    return float(rough[means <= np.quantile(means, 0.25)].std())


def _background(stack: Array, noise: float) -> float:
    """A camera's offset: the darkest level, if a good part of the stack lies at it. Else 0."""
    if stack.size < _SMALLEST:
        return 0.0
    means = ndimage.uniform_filter(stack, (1, 7, 7)) if noise > _CLEAN else stack
    level = float(np.quantile(means, 0.1))
    slack = noise / 2 + 0.01 * abs(level)
    flat = abs(means - level) <= slack
    if flat.mean() < 0.15 or stack.max() < level + 10 * slack:
        return 0.0
    return float(np.median(means[flat])) if noise > _CLEAN else float(stack.min())


def _widths(smooth: Array, peak: Place) -> Array:
    """A spot's full width at half its height along each axis, in whole voxels."""
    widths = []
    for axis, index in enumerate(peak):
        line = np.moveaxis(smooth, axis, 2)[peak[:axis] + peak[axis + 1 :]]
        runs = ndimage.label(line >= line[index] / 2)[0]
        widths.append((runs == runs[index]).sum())
    return np.array(widths)


def _peaks(smooth: Array, noise: float) -> tuple[list[Place], Array]:
    """The beads, brightest first, and the widths of the brightest."""
    least = max(_DIMMEST * smooth.max(), min(3 * noise, smooth.max()))
    places = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (smooth >= least))
    # Of equal peaks, that nearest the middle voxel.
    aside = abs(places - np.array(smooth.shape) // 2).sum(1)
    places = places[np.lexsort([aside, -smooth[tuple(places.T)]])][: 20 * _MOST_BEADS]
    widths, found = _widths(smooth, tuple(places[0])), []
    while len(places):
        found.append(tuple(places[0].tolist()))
        places = places[np.hypot(*((places - places[0]) / (widths + 1)).T[1:]) > _APART]
    return found, widths


def _box(peak: Place, reach: Array, shape: Place) -> tuple[slice, ...]:
    spans = zip(peak, reach.tolist(), shape, strict=True)
    return tuple(slice(max(p - r, 0), min(p + r + 1, n)) for p, r, n in spans)


def _is_saturated(spot: Array, top: float, noisy: bool) -> bool:
    """A computed PSF's peak may be shared by two voxels along each axis, and a bead's hardly."""
    plateau = np.argwhere(spot == top)
    return len(plateau) > 2 and (noisy or np.ptp(plateau, axis=0).max() > 1)


def _centroid(light: Array, peak: Place, widths: Array) -> Array:
    box = _box(peak, widths, light.shape)
    core = (light[box] - 0.3 * light[box].max()).clip(0)
    return np.array(ndimage.center_of_mass(core)) + [part.start for part in box]


def _around(light: Array, peak: Place, reach: Array) -> Array:
    """The voxels within `reach` of the peak, with NaN beyond the stack."""
    box = _box(peak, reach, light.shape)
    pads = [(r - p + s.start, r + p + 1 - s.stop) for p, r, s in zip(peak, reach, box, strict=True)]
    return np.pad(light[box], pads, constant_values=np.nan)


def _mean_bead(light: Array, peaks: list[Place], others: list[Place], widths: Array) -> Array:
    """Align the beads and average them, each over the voxels that are nearer to it than to any
    of the `others`, which are all that were found."""
    from scipy.spatial import KDTree

    tree, places = KDTree(np.array(others)[:, 1:]), np.array(peaks)
    owners = tree.query(np.moveaxis(np.indices(light.shape[1:]), 0, 2))[1]
    across = int(min(np.quantile(tree.query(places[:, 1:], 2)[0][:, 1], 0.75) * 0.6, 64))
    reach = np.array(
        [np.maximum(places[:, 0], len(light) - 1 - places[:, 0]).min(), across, across]
    )
    total, weights = np.zeros((2, *(2 * reach + 1)))
    for peak in peaks:
        own = _around(light, peak, reach)
        mine = _around(owners[None].astype(float), (0, *peak[1:]), reach * [0, 1, 1])
        known = np.isfinite(own) & (mine == others.index(peak))
        shift = peak - _centroid(light, peak, widths)
        total += known * ndimage.shift(np.nan_to_num(own), shift, mode="nearest")
        weights += known * light[_box(peak, widths, light.shape)].sum()
    return np.divide(total, weights, np.full(total.shape, np.nan), where=weights > 0)


def _without_glow(psf: Array, crowded: bool) -> Array:
    """Take off the background that is left beside the bead, where the field is unevenly lit.

    Only near the focus is the rim free of the bead's own light. Among other beads, each plane has
    their haze besides.
    """
    rim = np.ones(psf.shape[1:], bool)
    rim[2:-2, 2:-2] = False
    levels, focus = psf[:, rim].mean(1), len(psf) // 2
    return psf - (levels[:, None, None] if crowded else levels[max(focus - 1, 0) : focus + 2].min())


def _without_noise(psf: Array) -> Array:
    """Smooth the faint parts, the more the fainter, and zero those that are lost in noise."""
    noise, result = _noise(psf), np.zeros_like(psf)
    done = np.zeros(psf.shape, bool)
    done[tuple(n // 2 for n in psf.shape)] = True
    result[done] = psf[done]
    # Each smoothing's width, and the share of the noise that it leaves.
    for width, left in ((0.0, 1.0), (1.0, 0.25), (2.5, 0.1)):
        smooth = ndimage.gaussian_filter(psf * ~done, (width / 2, width, width))
        sure = ndimage.binary_propagation(done, mask=done | (smooth > 3 * left * noise)) & ~done
        result[sure] = smooth[sure]
        done |= sure
    return result


def _usable(
    stack: Array, smooth: Array, peaks: list[Place], widths: Array, noisy: bool
) -> list[Place]:
    """The beads that are whole, not saturated and no clumps."""
    edges = [np.minimum(peak, np.subtract(stack.shape, peak) - 1) for peak in peaks]
    least = np.minimum(widths // 2 + 1, (np.array(stack.shape) - 1) // 2)
    whole = [peak for peak, edge in zip(peaks, edges, strict=True) if (edge >= least).all()]
    if not whole:
        raise InputError(
            "the PSF is so far off centre that the edge of its stack cuts its peak; "
            "take planes and pixels on all sides of the bead"
        )
    top = stack.max()
    clear = [x for x in whole if not _is_saturated(stack[_box(x, widths, stack.shape)], top, noisy)]
    if not clear:
        raise InputError("the PSF is saturated: its peak is flat; take the bead with less light")
    usual = np.quantile([smooth[peak] for peak in clear], 0.5, method="lower")
    return [peak for peak in clear if smooth[peak] <= _CLUMP * usual][:_MOST_BEADS]


def psf_from(stack: Array) -> tuple[Array, list[Note]]:
    """The PSF that a stack shows, with odd sides and its peak in the middle, and what was done."""
    if not np.isfinite(stack).all():
        raise InputError("the PSF holds NaN or infinity")
    if not np.ptp(stack) or stack.max() <= 0:
        raise InputError("the PSF is blank: it has no peak")
    stack, notes = (stack / abs(stack).max()).astype(np.float32), []
    if (
        not stack.argmax()
        and stack[-1, 0, 0] + stack[0, -1, 0] > 0.2 * stack[1, 0, 0] + 2 * stack.min()
    ):
        stack = np.fft.fftshift(stack)
        notes.append(Note("psf-centred", "the PSF was in FFT order, and has been centred"))
    noise = _noise(stack)
    if 1 - np.median(stack) < 7 * noise:
        raise InputError("the PSF's stack shows no bead above its noise")
    level = _background(stack, noise)
    light = stack - level
    # With no flat background, what looks like noise is a computed PSF's rings.
    noisy = bool(level) and noise > _CLEAN
    if abs(level) * stack.size > 0.005 * light.sum():
        text = f"took a flat background, {level:.2%} of its peak, off the PSF"
        notes.append(Note("psf-background", text))
    smooth = ndimage.gaussian_filter(light, 0.8 if noisy else 0)
    found, widths = _peaks(smooth, noise)
    peaks = _usable(stack, smooth, found, widths, noisy)
    if len(found) > 1:
        psf = _mean_bead(light, peaks, found, widths)
        notes.append(
            Note("psf-beads", f"the PSF is the mean of {len(peaks)} of {len(found)} beads")
        )
    else:
        peak, middle = peaks[0], tuple(n // 2 for n in stack.shape)
        # Aberrations move a computed PSF's peak a little off its centre, where it belongs.
        peak = middle if not noisy and light[middle] > 0.3 * light[peak] else peak
        reach = np.maximum(peak, np.subtract(stack.shape, peak) - 1)
        psf = _around(light, peak, np.minimum(reach, MOST_REACH) if noisy else reach)
        if peak != middle:
            moved = ", ".join(map(str, np.subtract(middle, peak)))
            notes.append(Note("psf-centred", f"centred the PSF, by {moved} voxels in Z, Y and X"))
    # What the stack lacks on one side of the peak is taken from the other.
    for axis in range(3):
        psf = np.where(np.isnan(psf), np.flip(psf, axis), psf)
    psf = np.nan_to_num(psf).astype(np.float64)
    psf = (_without_noise(_without_glow(psf, len(found) > 1)) if noisy else psf).clip(0)
    return psf / psf.sum(), notes
