"""Interlaced frames, whose even and odd rows were taken at different times."""

import numpy as np

from ered_onnx._types import Array

_WINDOW = (7, 7)
_COMBED = 1.3  # times its rise over two rows, that a combed row stands off from both its neighbours
_FAINT = 2 / 255  # is added to every rise, so that faint teeth do not count
_STILL = 0.35  # up to this many times, both fields are kept; from twice as many, only the first
# The least ratio of a frame's roughness down its columns to that of one field. Thin lines and small
# type have teeth too, but they are rougher still with every second row left out.
_ROUGHER = 0.85
_ENOUGH = 0.002  # the share of an image that must be combed
#: How many rows and columns away a pixel can change what `from_one_field` returns.
REACH = 10
# The Lanczos filter of three lobes, half way between samples.
_HALF_WAY = np.array([9, -50, 225, 225, -50, 9]) / 368


def _teeth(plane: Array) -> tuple[Array, Array]:
    """Measure how far each row stands off from the mean of its neighbours, signed by its parity,
    and the size of that over the rise from one neighbour to the other. Both are local means."""
    import cv2

    padded = np.pad(plane.astype(np.float32), [(1, 1), (0, 0)], "reflect")
    parity = (1 - 2 * (np.arange(len(plane), dtype=np.float32) % 2))[:, None]
    off = parity * (padded[1:-1] - (padded[2:] + padded[:-2]) / 2)
    # Averaged down the columns first: noise and texture cancel there, and teeth do not.
    teeth = cv2.blur(off, (1, 6))
    return teeth, cv2.blur(abs(teeth), _WINDOW) / (
        cv2.blur(abs(padded[2:] - padded[:-2]), _WINDOW) + _FAINT
    )


def is_interlaced(patches: Array) -> bool:
    """Judge N×h×w[×3] finite patches with white at 1, by the combs that motion leaves."""
    from scipy.ndimage import binary_erosion

    if not len(patches) or min(patches.shape[1:3]) < 16:
        return False
    planes = patches[:96].mean(3) if patches.ndim == 4 else patches[:96]
    whole, field = (abs(np.diff(x, 2, axis=1)).mean() for x in (planes, planes[:, ::2]))
    if whole <= _ROUGHER * field:
        return False
    found = []
    for turned in (planes, planes.swapaxes(1, 2)):
        teeth, ratios = (np.array(x)[:, 4:-4] for x in zip(*map(_teeth, turned), strict=True))
        # A comb has several teeth, and a thin line only one.
        combed = binary_erosion(ratios > _COMBED, np.ones((1, 5, 1)))
        # Motion makes either field the brighter one, by turns. Stripes favour one throughout.
        brighter, darker = (((sign * teeth > 0) & combed).sum((1, 2)) for sign in (1, -1))
        found.append(2 * np.minimum(brighter, darker).sum() / combed.size)
    return bool(found[0] > max(_ENOUGH, 5 * found[1]))


def from_one_field(image: Array, top: int) -> Array:
    """Interpolate the odd rows of a frame from its even ones, wherever they differ by motion.

    `image` is a finite H×W[×3] window, whose first row is row `top` of the frame.
    """
    import cv2
    from scipy.ndimage import correlate1d

    first, result = top % 2, image.copy()
    if len(image) < 4:
        return result
    between = correlate1d(image[first::2], _HALF_WAY, 0, mode="nearest", origin=-1)
    odd = result[first + 1 :: 2]
    ratios = _teeth(image.mean(2) if image.ndim == 3 else image)[1]
    moved = cv2.blur(
        (cv2.dilate(ratios, np.ones((5, 9), np.uint8)) / _STILL - 1).clip(0, 1), (3, 3)
    )
    share = moved[first + 1 :: 2].reshape(*odd.shape[:2], *[1] * (image.ndim - 2))
    odd += share * (between[: len(odd)] - odd)
    return result
