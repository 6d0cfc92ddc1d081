"""Estimating the kernel from the streaks of point lights (Hu et al., 2014).

A fit takes their streaks for sharp edges. But every light draws the same streak, so a thin bright
shape that recurs across the image is a candidate for the kernel.
"""

import cv2
import numpy as np

from ered_onnx._physics.tone import SRGB
from ered_onnx._psf import taps, variational
from ered_onnx._psf.region import Region, smooth
from ered_onnx._types import Array

_THICKEST, _SHORTEST = 11, 9  # pixels
_CONTRAST, _TRIED = 0.08, 60  # the least of a streak, and how many of the brightest are compared
_ALIKE, _FEWEST = 0.75, 6  # the correlation of two streaks, and how many must agree


def _shapes(grey: Array, most: int) -> list[tuple[Array, Array]]:
    """Isolated thin bright shapes, less their background: in stored values, and in linear light."""
    disk = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (_THICKEST,) * 2)
    smoothed = smooth(grey, 0.7)
    background = smooth(cv2.morphologyEx(smoothed, cv2.MORPH_OPEN, disk), 2)
    tophat = smoothed - background
    peaks = np.argwhere((tophat == cv2.dilate(tophat, np.ones((25, 25)))) & (tophat > _CONTRAST))
    taken, shapes = np.zeros(grey.shape, bool), []
    for row, col in peaks[np.argsort(-tophat[tuple(peaks.T)])[: 4 * _TRIED]]:
        top, left = max(row - most, 0), max(col - most, 0)
        near = np.s_[top : row + most + 1, left : col + most + 1]
        labels = cv2.connectedComponents((tophat[near] > 0.35 * tophat[row, col]).astype("u1"))[1]
        own = (labels == labels[row - top, col - left]).astype(np.uint8)
        whole = own.sum() == own[2:-2, 2:-2].sum()
        if whole and _SHORTEST <= taps.extent(own) <= most - 2 and not taken[near][own > 0].any():
            taken[near] |= own > 0
            own = cv2.dilate(own, np.ones((3, 3)))
            x, y, wide, tall = cv2.boundingRect(own)
            light = SRGB.decode(grey[near]) - SRGB.decode(background[near])
            stored, light = ((a.clip(0) * own)[y:, x:][:tall, :wide] for a in (tophat[near], light))
            shapes.append((stored, light))
    return shapes[:_TRIED]


def _family(own: Array, shapes: list[tuple[Array, Array]]) -> list[tuple[Array, tuple[int, ...]]]:
    """The linear light of each shape that resembles `own`, and its offset from it."""
    family = []
    for other, light in shapes:
        if abs(np.subtract(own.shape, other.shape)).max() <= 0.3 * max(own.shape):
            correlation, corner = taps.correlation(own, other)
            family += [(light, corner)] * (correlation > _ALIKE)
    return family


def _is_bent(shape: Array) -> bool:
    """Whether a shape is far from convex. A straight or round one may be an object."""
    points = cv2.findNonZero((shape > 0.35 * shape.max()).astype(np.uint8))
    return len(points) < 0.8 * cv2.contourArea(cv2.convexHull(points))


def recurring_streak(region: Region, most: int) -> Array | None:
    """The kernel of the largest family of bent streaks, with sides of at most `most`."""
    shapes = _shapes(region.grey, most)
    family = max((_family(own, shapes) for own, _ in shapes if _is_bent(own)), key=len, default=[])
    if len(family) < _FEWEST:
        return None
    total = taps.overlaid(family)
    if not total.any() or not _is_bent(total):
        return None
    # Clipping thickens a streak, and evens out its light.
    start = taps.with_margin(taps.pruned(total, 0.08), 1, 9, most)
    return variational.refined(Region(SRGB.decode(region.grey), region.invalid), start)
