"""Two things that linear data must keep: light is never below the sky's, and none is lost."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ered_onnx._physics.linear import Linear
from ered_onnx._physics.samples import LEAST_SQUARES, Samples
from ered_onnx._types import Array

_SMOOTHING = 1.5  # pixels, over which noise is averaged before the sky is read
_DEEPER = 4.0  # times its depth, by which a dark detail may deepen as it is sharpened
_OUTWEIGHS = 3.0
_WIDER = 14  # pixels
# The widths, in observed pixels, at which lost light is looked for, and how many standard errors
# it must reach at each to be put back.
_SCALES = ((1.2, 3.5), (3.0, 3.0), (10.0, 0.0))
# The shares of its light, fallen on clipped samples, from which a pixel is unknown, and white.
_TOUCHED, _HIDDEN = 0.02, 0.9
_SPILLS = 60  # rounds
#: How far all of this looks, in observed pixels.
REACH = 24


def _blurred(image: Array, width: float) -> Array:
    import cv2

    side = 2 * math.ceil(3 * width) + 1
    return cv2.GaussianBlur(image, (side, side), width, borderType=cv2.BORDER_REFLECT)


def _spread(image: Array, operator: Linear, shape: tuple[int, ...]) -> Array:
    """Resize an array from the observation's grid to that of an image x with its margin."""
    import cv2

    top, left = operator.reach
    size = (shape[1] - 2 * left, shape[0] - 2 * top)
    image = image if image.shape[1::-1] == size else cv2.resize(image, size)
    return cv2.copyMakeBorder(image, top, top, left, left, cv2.BORDER_REPLICATE)


def _local_median(image: Array, radius: int) -> Array:
    import cv2

    step = max(min(radius // 2, *image.shape[:2]), 1)
    coarse = np.ascontiguousarray(image[step // 2 :: step, step // 2 :: step])
    return cv2.resize(cv2.medianBlur(coarse, 5), image.shape[1::-1])


def sky_floor(
    observed: Array, noise: Callable[[Array], Array], radius: int, operator: Linear
) -> Array | None:
    """A lower bound on the scene: the darkest light within a blur's `radius`, less a margin.

    The margin leaves room for the dark details nearby, which deconvolution rightly deepens. It
    closes where bright details far outweigh them, as stars do, since those would ring. There is no
    bound if that is so nowhere. `noise` gives the standard deviation at each light.
    """
    import cv2

    near, wide = (np.ones((2 * x + 1, 2 * x + 1), np.uint8) for x in (radius, radius + _WIDER))
    smooth = _blurred(observed.astype(np.float32), _SMOOTHING)
    usual = np.minimum(*(_local_median(smooth, x) for x in (radius, radius + _WIDER)))
    chance = 3 * noise(usual) / (2 * math.sqrt(math.pi) * _SMOOTHING)
    bright = cv2.dilate(smooth - usual, wide).clip(0) + chance + 1e-12
    dark = cv2.dilate(usual - smooth - chance, wide).clip(0)
    if bright.max() < _OUTWEIGHS * (dark + chance).max():
        return None
    margin = _DEEPER * dark * np.minimum(_OUTWEIGHS * dark / bright, 1)
    floor = cv2.erode(smooth, near) - margin
    return _spread(floor, operator, operator.adjoint(observed).shape).astype(observed.dtype)


def with_light_kept(
    x: Array,
    operator: Linear,
    samples: Samples,
    noise: Callable[[Array], Array],
    floor: Array | None,
) -> Array:
    """x with the residual y − Ax put back: all of its local mean, and what noise cannot explain
    of its finer parts. Above a `floor`, each pixel's share goes with its light. Where samples were
    clipped the light is unknown, and x is clipped at white too."""
    for width, errors in _SCALES:
        z = operator.forward(x)
        lost = _blurred(-replace(samples, likelihood=LEAST_SQUARES).gradient(z), width)
        if errors:
            chance = (errors * noise(_blurred(np.maximum(z, z + lost), width))) ** 2 / (
                4 * math.pi * width**2
            )
            lost *= np.maximum(1 - chance / (lost * lost + 1e-30), 0) ** 0.5
        lost = _spread(lost, operator, x.shape)
        if floor is not None:
            shares = np.maximum(x - floor, 0) + 0.1 * noise(floor) + 1e-12
            width *= (len(x) - 2 * operator.reach[0]) / len(z)
            lost = shares * _blurred(lost / _blurred(shares, width), width)
        x = x + lost if floor is None else np.maximum(x + lost, floor)
    if samples.clipped is None:
        return x
    share = operator.adjoint(samples.clipped.astype(x.dtype))
    return np.where(share > _TOUCHED, np.where(share > _HIDDEN, 1, np.minimum(x, 1)), x)


def spilled(image: Array, ceiling: float) -> Array:
    """The image with the light above `ceiling` moved to the nearest pixels that have room."""
    for _ in range(_SPILLS):
        if image.max() <= ceiling:
            break
        image = np.minimum(image, 0.999 * ceiling) + _blurred(
            np.maximum(image - 0.999 * ceiling, 0), 0.8
        )
    return image


def dithered(image: Array, rows: range, cols: range) -> Array:
    """Round an image to whole numbers that keep its local means. It has these rows and columns.

    The thresholds are the R₂ sequence (Roberts, 2018), which is even in any neighbourhood.
    """
    thresholds = np.add.outer(0.5698402910 * np.array(rows), 0.7548776662 * np.array(cols)) % 1
    return np.floor(image + (thresholds if image.ndim == 2 else thresholds[..., None]))
