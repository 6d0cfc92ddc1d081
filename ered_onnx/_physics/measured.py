"""Cleaning a measured PSF of a camera's offset and noise, and of FFT order.

Each test asks for clear evidence, because a kernel that is already right must stay as it is.
"""

import numpy as np

from ered_onnx._types import Array
from ered_onnx.errors import InputError

_CHANNELS = ("red", "green", "blue")


def cleaned(kernel: Array) -> tuple[Array, tuple[str, ...]]:
    """The blur that these finite values show, h×w or h×w×3, and a note for each change."""
    # A power of two changes no digit, and keeps sums of huge values finite.
    kernel = np.ldexp(kernel, -np.frexp(abs(kernel).max())[1])
    planes, notes = _lit_channels(kernel) if kernel.ndim == 3 else ([kernel], [])
    backgrounds = [_background(plane) for plane in planes]
    if levels := [found[0] for found in backgrounds if found]:
        share = np.mean(levels) / abs(kernel).max()
        planes = [_without(p, *b) if b else p for p, b in zip(planes, backgrounds, strict=True)]
        notes.append(f"took a flat background, {share:.2%} of its peak, off the kernel")
    if _in_fft_order(sum(map(_unit, planes), np.zeros(planes[0].shape))):
        planes = [np.fft.fftshift(plane) for plane in planes]
        notes.append("the kernel was in FFT order, around its corners, and has been centred")
    # A tint is no colour: each channel is divided by its own sum.
    if len(planes) == 1 or np.ptp([_unit(plane) for plane in planes], axis=0).max() < 0.02:
        return np.mean(planes, 0), tuple(notes)
    if len(planes) == 2:
        raise InputError("the kernel has two channels that differ and a dark one; save one as grey")
    return np.dstack(planes), (*notes, "the kernel is in colour: each channel has its own blur")


def _unit(plane: Array) -> Array:
    return plane / (abs(plane).max() or 1)


def _lit_channels(kernel: Array) -> tuple[list[Array], list[str]]:
    heights = kernel.max((0, 1)) - max(kernel.min(), 0)
    # A wider blur has a lower peak, but as much light.
    light = (kernel - np.median(kernel, (0, 1)) - 0.02 * heights.max()).clip(0).sum((0, 1))
    lit = np.flatnonzero((heights >= 0.2 * heights.max()) | (light > 0.5 * light.max()))
    names = " and ".join(_CHANNELS[i] for i in lit)
    notes = [f"only the {names} of the kernel is lit, and serves for every channel"]
    return [kernel[..., i] for i in lit], notes if len(lit) < 3 else []


def _spread(values: Array) -> float:
    """The standard deviation of Gaussian values, whatever a few others are."""
    return 1.4826 * float(np.median(abs(values - np.median(values))))


def _background(plane: Array) -> tuple[float, float] | None:
    """The level and noise of a camera's offset. Unlike a blur's own tail, it is flat."""
    if min(plane.shape) < 9:
        return None
    depth = min(plane.shape) // 8
    outer = np.ones(plane.shape, bool)
    outer[depth:-depth, depth:-depth] = False
    rim = plane[outer]
    level, spread = float(np.median(rim)), _spread(rim)
    # A mixed difference all but cancels what is smooth, and doubles white noise.
    noise = _spread(np.diff(np.diff(plane, axis=0), axis=1)[outer[1:, 1:] | outer[:-1, :-1]]) / 2
    slack = 0.03 * abs(level)
    dip = level - np.quantile(rim, 0.05)
    flat = spread <= 1.5 * noise + slack and dip <= 4 * spread + 3 * slack
    distinct = abs(level) > 2 * spread and plane.max() - level > 8 * spread + 3 * slack
    if not flat or not distinct or abs(level) * plane.size < 0.005 * abs(plane.sum()):
        return None
    # The median of whole counts is off by up to half of one, which adds up over many pixels.
    distance = abs(rim - level)
    quiet = rim[distance <= 3 * np.quantile(distance, 0.75)]
    return float(quiet.mean()), float(max(quiet.std(), noise))


def _without(plane: Array, level: float, noise: float) -> Array:
    """The PSF less its background, and 0 far from its spot, where noise would pass for blur."""
    from scipy import ndimage

    spot = plane - level
    mean, error = ndimage.uniform_filter(spot, 3), noise / 3
    certain = mean >= min(6 * error, mean.max())
    support = ndimage.binary_propagation(certain, mask=certain | (mean > 2 * error))
    return np.where(ndimage.binary_dilation(support, iterations=2), spot, 0)


def _in_fft_order(plane: Array) -> bool:
    """Whether the light is cut by the edges, absent from the middle, and closer when joined."""
    light = np.where(abs(plane) > 0.01 * abs(plane).max(), abs(plane), 0)
    # A few points at the edges are a double image as likely as not.
    if np.count_nonzero(light) < 5:
        return False
    edges = seams = apart = joined = 0.0
    for axis, side in enumerate(light.shape):
        if side >= 5:
            profile, index = light.sum(1 - axis) / light.sum(), np.arange(side)
            centred = np.fft.fftshift(profile)
            edges += min(profile[0], profile[-1])
            seams += min(centred[0], centred[-1])
            apart += profile @ (index - profile @ index) ** 2
            joined += centred @ (index - side // 2) ** 2
    return bool(seams < 0.1 * edges and joined < 0.8 * apart)
