"""Whether an image consists of a few exact values, as pixel art and masks of labels do."""

import numpy as np

from ered_onnx._types import Array

_MOST_COLOURS = 64
_FEWEST_SHADES = 4  # up to this many values are too few to be a smooth scene's
_EVEN, _VERY_EVEN = 0.3, 0.8  # shares of the pairs of neighbours that are equal
_LEAST_STEP = 7 / 255  # between the colours of pixel art, most of the time
_BLENDED = 0.12  # the share of an image's steps that antialiasing gives a value in between
_SPECKLED = 0.1  # the share of them that lead to a lone pixel, from which they are noise


def has_exact_values(patches: Array) -> bool:
    """Judge N×h×w[×3] patches with white at 1 and NaN at holes.

    The image must be mostly even, and step from one value to another with none in between. A
    smooth scene in few levels steps only to the next level, and few photons leave lone pixels.
    """
    if not patches.size or min(patches.shape[1:3]) < 3:
        return False
    pixels = patches[:64].reshape(-1, *patches.shape[1:3], patches[0, 0, 0].size)
    middle = pixels[:, 1:-1, 1:-1]
    before = np.stack([pixels[:, :-2, 1:-1], pixels[:, 1:-1, :-2]])
    after = np.stack([pixels[:, 2:, 1:-1], pixels[:, 1:-1, 2:]])
    up, on = middle - before, after - middle
    known = np.isfinite(up + on).all(-1)
    rises, goes_on = (known & (x != 0).any(-1) for x in (up, on))
    if not rises.any() or (even := 1 - rises.sum() / known.sum()) < _EVEN:
        return False
    values = np.unique(middle[np.isfinite(middle).all(-1)], axis=0)
    up_size, on_size = (np.linalg.norm(x, axis=-1) for x in (up, on))
    # A blend lies on the line between its two neighbours.
    between = rises & goes_on & ((up * on).sum(-1) > 0.999 * up_size * on_size)
    if len(values) > _FEWEST_SHADES and between.sum() > _BLENDED * rises.sum():
        return False
    if pixels.shape[3] == 3 and np.ptp(values, 1).any():
        wide = np.median(up_size[rises]) / 3**0.5 > _LEAST_STEP
        return bool(wide and (len(values) <= _MOST_COLOURS or even > _VERY_EVEN))
    lone = (rises & goes_on).all(0).sum() / rises.sum()
    ranks = [
        np.searchsorted(values[:, 0], x[rises][:, 0]) for x in (before, np.stack([middle] * 2))
    ]
    stepwise = len(values) > _FEWEST_SHADES and np.mean(abs(ranks[0] - ranks[1]) <= 1) > 0.8
    if np.median(up_size[rises]) > _LEAST_STEP and len(values) <= _MOST_COLOURS // 4:
        return bool(lone < 2 * _SPECKLED and not stepwise)
    return bool(even > _VERY_EVEN and lone < _SPECKLED / 4 and not stepwise)
