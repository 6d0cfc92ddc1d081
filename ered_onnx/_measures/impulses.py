"""Impulse noise: samples that were replaced, by black and white or by any value, and their filling.

A sample is an impulse where that explains it better than any line through it does, given how well
lines explain its neighbours. The verdicts and the filled values are refined in turns.
"""

from dataclasses import dataclass

import numpy as np

from ered_onnx._types import Array

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
_TURNS, _WINDOW = 4, 5
#: How many pixels away a sample can change a verdict, for all practical purposes.
REACH = 8
_STEP = 1 / 255
_GROSS = 0.2  # of white: an error that is plainly no noise of the usual kind
_TOO_MANY = 1e-3  # the share of such errors, in most parts of an image, that defects do not reach
_FEWEST = 25  # of them, however small the image
_DRAWN_ALONG = 0.04  # the most of an impulse's error that its neighbours may share
_FAR_OUT = 0.25  # the least share of random impulses that are half as far out again as they need be
_FEWEST_VALUES = 17  # an image with fewer is a dither, or counts single photons


def _along_lines(plane: Array) -> tuple[Array, Array]:
    """Return each pixel's two neighbours in each of the four directions, as two 4×H×W arrays."""
    padded, (rows, cols) = np.pad(plane, 1, "reflect"), plane.shape
    one, other = (
        np.stack([padded[1 + s * i :, 1 + s * j :][:rows, :cols] for i, j in _DIRECTIONS])
        for s in (1, -1)
    )
    return one, other


def interpolated(plane: Array) -> Array:
    """Predict each pixel from its neighbours, chiefly along the lines on which they agree."""
    one, other = _along_lines(plane)
    weights = 1 / (abs(one - other) + 8 * _STEP) ** 2
    weights[2:] /= 3  # diagonal neighbours are further away
    return np.asarray((weights * (one + other)).sum(0) / (2 * weights.sum(0)))


@dataclass(frozen=True)
class Impulses:
    """How an image's samples were replaced. Black is 0 and white 1."""

    #: The share of the samples that got any value at all.
    share: float
    #: The values that others got, as salt and pepper do, each with its share of the samples.
    fixed: tuple[tuple[float, float], ...] = ()

    def _mended_plane(self, plane: Array) -> tuple[Array, Array]:
        import cv2

        density = np.full(plane.shape, self.share + 1e-7, np.float32)
        suspect = np.zeros(plane.shape, bool)
        for value, share in self.fixed:
            equal = abs(plane - value) < 1e-6
            density[equal], suspect = share / _STEP, suspect | equal
        median = cv2.medianBlur(plane, 3 if sum(x for _, x in self.fixed) < 0.1 else 5)
        found = abs(plane - median) > np.where(suspect, _STEP, _GROSS)
        mended, window = np.where(found, median, plane), (_WINDOW, _WINDOW)
        for turn in range(_TURNS):
            # Only in the first turn is a thin line judged by neighbours that may be impulses too.
            one, other = _along_lines(mended)
            guess, trusted = interpolated(mended), (~found).astype(np.float32)
            error = abs(plane - guess)
            spread = cv2.blur(error * trusted, window) / (cv2.blur(trusted, window) + 1e-3) + _STEP
            least = abs(plane - (one + other) / 2).min(0)
            if turn == 0:
                one, other = _along_lines(plane)
                least = np.minimum(least, np.maximum(abs(plane - one), abs(plane - other)).min(0))
            # The errors of a scene have heavy tails: Student's t with five degrees of freedom.
            scene = (
                0.4
                / spread
                / (1 + ((least + error.clip(max=2 * least)) / (2 * spread)) ** 2 / 5) ** 3
            )
            found = (density > scene) & (least > _STEP / 2)
            mended = np.where(found, guess, plane)
        return np.where(found, interpolated(mended), plane), found

    def mended(self, image: Array) -> tuple[Array, Array]:
        """Return a finite H×W[×3] image with its impulses filled, and the mask of those samples."""
        if min(image.shape[:2]) < 3:
            return image, np.zeros(image.shape, bool)
        planes = np.ascontiguousarray(np.moveaxis(np.atleast_3d(image), 2, 0), np.float32)
        filled, found = (
            np.stack(x, 2).reshape(image.shape)
            for x in zip(*map(self._mended_plane, planes), strict=True)
        )
        return np.where(found, filled, image), found


def find_impulses(patches: Array) -> Impulses | None:
    """Measure the impulse noise of N×h×w[×3] finite patches. None if bad pixels are few."""
    import cv2

    planes = np.moveaxis(patches[:24], 3, 1) if patches.ndim == 4 else patches[:48]
    if not planes.size or min(planes.shape[-2:]) < 16:
        return None
    planes = np.ascontiguousarray(planes.reshape(-1, *planes.shape[-2:]), np.float32)
    column = np.concatenate(planes)
    residuals = column - cv2.medianBlur(column, 5)
    errors = abs(residuals)
    # Noise and texture raise all the errors near a pixel, and impulses only some.
    usual = cv2.medianBlur(errors, 5)
    least = np.maximum(_GROSS, 8 * np.maximum(usual, np.median(errors)))
    outlying = errors > least
    if outlying.mean() < _TOO_MANY:
        return None
    one, other = _along_lines(column)
    alike = abs(np.concatenate([one, other]) - column) < 0.75 * errors
    lone = outlying & (alike.sum(0) <= 1)
    shares = lone.reshape(len(planes), -1).mean(1)
    if np.quantile(shares, 0.25) < _TOO_MANY / 2 or shares.mean() < _TOO_MANY:
        return None
    if lone.sum() < _FEWEST:
        return None
    # A small star, or a dot of type, draws its four nearest neighbours along. An impulse does not.
    nearest = np.concatenate([side[:2, lone] for side in _along_lines(residuals)])
    if np.median(nearest.mean(0) / residuals[lone]) > _DRAWN_ALONG:
        return None
    extremes = {float(column.min()), float(column.max())}
    fixed = {x: float((outlying & (column == x)).mean()) for x in sorted(extremes)}
    fixed = {x: share for x, share in fixed.items() if share > 0.1 * outlying.mean()}
    rest = lone & ~np.isin(column, list(fixed))
    if len(np.unique(column[~outlying])) < _FEWEST_VALUES:
        return None
    # The tail of a skewed noise, such as an electron multiplier's, thins out fast.
    spread = (rest & (errors > 1.5 * least)).sum() > _FAR_OUT * rest.sum()
    if not (spread or fixed):
        return None
    # About half of all random values lie too near the truth to be counted here.
    share = 2 * float(rest.mean()) if spread and rest.sum() > 0.15 * lone.sum() else 0.0
    return Impulses(round(share, 5), tuple((x, round(y, 5)) for x, y in fixed.items()))
