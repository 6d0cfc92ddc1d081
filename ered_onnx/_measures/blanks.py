"""Telling an undeclared region of nodata from values that were clipped to the same number.

Nodata ends at a clean edge, beyond which the image goes on as usual. Clipped values lie among small
ones: the pixels around a patch of them are often clipped too, or fade towards it.
"""

import math

import numpy as np

from ered_onnx._types import Array

# A region holds one of the small shapes, and one of the large ones where clipping is common around
# it, since small ones then come by chance.
_SMALL, _LARGE = ((5, 5), (1, 25), (25, 1)), ((11, 11), (2, 64), (64, 2))
_COMMON, _AROUND = 0.15, 31  # a share of the pixels, and the side of the square that they lie in
_TIPS = 2  # pixels by which the tips of a slanted region reach beyond those shapes
_FADED = 0.6  # the least ratio of the values just beyond an edge to those a little further out
_NEARLY_ALL = 0.9
_MOST_PATCHES, _GAP = 32, 8


def _grown(mask: Array, reach: int) -> Array:
    import cv2

    return cv2.dilate(mask, np.ones((2 * reach + 1,) * 2, np.uint8))


def _even_areas(values: Array, marks: Array, shapes: tuple[tuple[int, int], ...]) -> Array:
    """Return 1 at the marked pixels that lie in one of these rectangles of a single value."""
    import cv2

    areas = np.zeros(values.shape, np.uint8)
    for shape in shapes:
        if shape[0] <= values.shape[0] and shape[1] <= values.shape[1]:
            element = np.ones(shape, np.uint8)
            even = marks & (cv2.dilate(values, element) == cv2.erode(values, element))
            mirrored = (shape[1] - 1) // 2, (shape[0] - 1) // 2  # the anchor, for an even side
            areas = np.maximum(areas, cv2.dilate(even.view(np.uint8), element, anchor=mirrored))
    return areas


def nodata_among(values: Array, marks: Array, unknown: Array) -> Array:
    """Return those of the `marks` that are nodata, and not clipped.

    `values` is H×W and finite, with 0 for the value in doubt. `unknown` marks declared nodata.
    """
    import cv2

    values = values.astype(np.float32, copy=False)
    areas = _even_areas(values, marks, _SMALL)
    if not areas.any():
        return np.zeros(values.shape, bool)
    rest = (areas == 0) & ~unknown
    clipped, others = (cv2.blur(x.astype(np.float32), (_AROUND,) * 2) for x in (rest & marks, rest))
    if (doubtful := (areas > 0) & (clipped > _COMMON * others + 1e-4)).any():
        areas[doubtful] = _even_areas(values, marks, _LARGE)[doubtful]
    count, labels = cv2.connectedComponents(areas)
    near, rim, far = (_grown(labels.astype(np.float32), _TIPS + x).astype(int) for x in (0, 1, 4))
    around, beyond = (rim > 0) & (areas == 0) & ~unknown, (far > 0) & (rim == 0) & ~unknown

    def mean(regions: Array, where: Array, of: Array) -> Array:
        sums, sizes = (np.bincount(regions[where], x, count) for x in (of[where], None))
        return np.asarray(sums / np.maximum(sizes, 1))

    # Ratios to the mean further out are capped, so that a star or a ship does not decide.
    usual = np.exp(mean(far, beyond & ~marks, np.log(abs(values) + 1e-30)))
    inner, outer = (
        mean(regions, where & ~marks, np.minimum(abs(values) / usual[regions], 1))
        for regions, where in ((rim, around), (far, beyond))
    )
    nodata = inner >= _FADED * outer
    nodata[0] = False
    return np.asarray(nodata[near] & marks)


def fills_a_region(patches: Array, value: float) -> bool:
    """Whether nearly all pixels of this value in N×h×w[×3] patches are nodata in a noisy image."""
    pixels = patches.reshape(*patches.shape[:3], math.prod(patches.shape[3:]))
    marks = np.asarray((pixels == value).all(3))
    chosen = np.flatnonzero(marks.any((1, 2)))[:_MOST_PATCHES]
    if not len(chosen) or patches.shape[2] < _GAP:
        return False
    # The patches are judged as one image, with gaps of unknown values between them.
    apart = [(0, 0), (0, _GAP), (0, 0)]
    values = np.pad((pixels[chosen] - value).mean(3), apart, constant_values=np.nan)
    values, marks = np.concatenate(values), np.concatenate(np.pad(marks[chosen], apart))
    unknown = ~np.isfinite(values)
    rest = ~marks & ~unknown
    # A drawing's black has a clean edge too, but what lies around it is as even.
    repeated = (values[:, 1:] == values[:, :-1])[rest[:, 1:]]
    if rest.mean() < 0.05 or repeated.mean() > 0.5:
        return False
    nodata = nodata_among(np.where(unknown, 1, values), marks, unknown)
    return bool(nodata.sum() > _NEARLY_ALL * marks.sum())
