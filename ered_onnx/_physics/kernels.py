"""Blur kernels (PSFs) given by formulas, and the validation and normalisation of any kernel."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._types import Array
from ered_onnx.errors import InputError

LARGEST_SIDE = 513
_SUBSAMPLES = 16  # per pixel, for integrating a shape over the pixels


def _offsets(reach: float) -> Array:
    if 2 * reach + 1 > LARGEST_SIDE:
        raise InputError(f"the kernel would be wider than the limit of {LARGEST_SIDE} pixels")
    return np.arange(-math.ceil(reach), math.ceil(reach) + 1, dtype=np.float64)


def gaussian(width: float, other_width: float | None = None, degrees: float = 0.0) -> Array:
    """A Gaussian of deviation `width` at `degrees` anticlockwise, and `other_width` across that."""
    other_width = width if other_width is None else other_width
    if other_width <= 0:
        raise InputError("a Gaussian kernel's widths must be positive")
    x = _offsets(4 * max(width, other_width))
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    along, across = x * cos - x[:, None] * sin, x * sin + x[:, None] * cos
    with np.errstate(over="ignore"):
        return np.exp(-0.5 * ((along / width) ** 2 + (across / other_width) ** 2))


def disk(radius: float) -> Array:
    """Return the kernel of defocus, in which each pixel holds its share of a disk's area."""
    radius = max(radius, 0.5)
    centres = _offsets(radius - 0.5)
    x = (centres[:, None] + (np.arange(_SUBSAMPLES) + 0.5) / _SUBSAMPLES - 0.5).ravel()
    half_chord = np.sqrt(np.maximum(radius**2 - x**2, 0))
    upper = np.minimum(half_chord, centres[:, None] + 0.5)
    lower = np.maximum(-half_chord, centres[:, None] - 0.5)
    area = np.maximum(upper - lower, 0).reshape(len(centres), -1, _SUBSAMPLES).sum(2)
    return area + area.T


def trace(rows: Array, cols: Array) -> Array:
    """Motion blur along a path of (row, column) offsets, sampled at equal steps of time."""
    side = len(_offsets(max(abs(rows).max(), abs(cols).max())))
    offsets = np.arange(side) - side // 2
    down, across = (np.maximum(1 - abs(offsets[:, None] - path), 0) for path in (rows, cols))
    return down @ across.T


def line(length: float, degrees: float = 0.0) -> Array:
    """Straight motion that covers `length` pixels, at an angle anticlockwise from the rows."""
    count = _SUBSAMPLES * len(_offsets(length / 2))
    along = ((np.arange(count) + 0.5) / count - 0.5) * length
    return trace(-along * math.sin(math.radians(degrees)), along * math.cos(math.radians(degrees)))


def hand_path(extent: float, rng: np.random.Generator, count: int = 200) -> Array:
    """A camera shake's 2×`count` offsets, spanning `extent` pixels. Velocity is a random walk."""
    velocity = np.cumsum(rng.standard_normal((2, count)), 1)
    velocity -= rng.uniform(0.3, 1) * velocity.mean(1, keepdims=True)
    path = np.cumsum(velocity, 1)
    path -= path.mean(1, keepdims=True)
    return path * (extent / np.ptp(path, axis=1).max())


def shake(extent: float, seed: float = 0) -> Array:
    """Random camera shake. The same seed gives the same kernel."""
    if seed != int(seed) or seed < 0:
        raise InputError("a shake kernel's seed must be a whole number from 0 up")
    count = _SUBSAMPLES * len(_offsets(extent / 2))
    return trace(*hand_path(extent, np.random.default_rng(int(seed)), count))


def box(side: float) -> Array:
    if side != int(side):
        raise InputError("a box kernel's side must be a whole number")
    _offsets((side - 1) / 2)
    return np.ones((int(side), int(side)))


def bicubic(scale: int) -> Array:
    """The antialiasing filter of a bicubic reduction (Keys, a = −0.5), for sampling at 0, S, 2S…

    A small pixel lies in the middle of its S×S block, so the kernel is off centre by (S − 1) / 2.
    """
    t = abs(_offsets(2.5 * scale) + (scale - 1) / 2) / scale
    near, far = 1.5 * t**3 - 2.5 * t**2 + 1, -0.5 * t**3 + 2.5 * t**2 - 4 * t + 2
    profile = np.where(t < 1, near, np.where(t < 2, far, 0))
    return normalised(np.outer(profile, profile))


SHAPES: dict[str, tuple[Callable[..., Array], str]] = {
    "gaussian": (gaussian, "gaussian:WIDTH[,WIDTH2[,DEGREES]]"),
    "disk": (disk, "disk:RADIUS"),
    "line": (line, "line:LENGTH[,DEGREES]"),
    "box": (box, "box:SIDE"),
    "shake": (shake, "shake:EXTENT[,SEED]"),
}


def from_specification(text: str) -> Array | None:
    """The kernel that text such as "line:15,30" describes. None if it names no shape."""
    name, _, arguments = text.partition(":")
    if name.strip().lower() not in SHAPES:
        return None
    make, usage = SHAPES[name.strip().lower()]
    try:
        numbers = [float(word) for word in arguments.replace(":", ",").split(",")]
    except ValueError:
        numbers = []
    if not 1 <= len(numbers) <= usage.count(",") + 1 or not np.isfinite(numbers).all():
        raise InputError(f"cannot read the kernel {text!r}: write {usage}")
    if numbers[0] <= 0:
        raise InputError(f"the kernel {text!r} needs a positive size")
    return make(*numbers)


def as_kernel(values: ArrayLike) -> Array:
    """The values as an h×w or h×w×3 array of finite floats, or an InputError that says why not."""
    try:
        kernel = np.atleast_2d(np.asarray(values))
    except ValueError as error:
        raise InputError("the kernel's rows differ in length") from error
    if kernel.dtype.kind not in "buif" or kernel.shape[2:] not in ((), (3,)) or kernel.size == 0:
        raise InputError("a kernel must be a two-dimensional array of real numbers, or h×w×3")
    if not np.isfinite(kernel).all():
        raise InputError("the kernel holds NaN or infinity")
    return kernel.astype(np.float64)


def normalised(values: ArrayLike) -> Array:
    """The kernel with odd sides and sum 1 in each channel, cropped of rows and columns of zeros.

    Its centre stays at index `size // 2`.
    """
    kernel = as_kernel(values)
    for plane in np.moveaxis(np.atleast_3d(kernel), 2, 0):
        plane /= abs(plane).max() or 1
        if abs(plane.sum()) <= 1e-6 * abs(plane).sum():
            raise InputError("the kernel sums to zero, so it is no blur")
        plane /= plane.sum()
    kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape])
    for _ in range(2):
        # A row below single precision has no effect, but would widen the image's padding.
        used = np.flatnonzero(abs(kernel).reshape(len(kernel), -1).sum(1) > 1e-9)
        rim = min(used[0], len(kernel) - 1 - used[-1])
        kernel = kernel[rim : len(kernel) - rim].swapaxes(0, 1)
    if max(kernel.shape) > LARGEST_SIDE:
        raise InputError(f"the kernel is wider than the limit of {LARGEST_SIDE} pixels")
    return np.ascontiguousarray(kernel)
