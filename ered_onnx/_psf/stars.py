"""The PSF of a field of stars or beads, which is the mean image of its points."""

import cv2
import numpy as np

from ered_onnx._measures.defects import rough_noise
from ered_onnx._types import Array, Windowed

_SIDES = (512, 1536)  # of the central window: for a first look, and where that has few points
_ENOUGH, _FEWEST, _MOST = 20, 5, 120  # points
_BRIGHT = 6.0  # in σ, after a slight smoothing
_LARGEST_RADIUS = 20
_BODY = 0.3  # of its peak, above which a point's size and centre are measured
_ALIKE = 0.2  # the relative difference from the mean point, beyond noise, that a point may have


def _above_sky(plane: Array) -> Array:
    coarse = cv2.medianBlur(np.ascontiguousarray(plane[4::8, 4::8]), 5)
    return plane - cv2.resize(coarse, plane.shape[::-1])


def _points(smooth: Array, noise: float) -> list[tuple[float, float, float]]:
    """The row, column and radius of the brightest local maxima that are not saturated."""
    far, found = _LARGEST_RADIUS, []
    peaks = (smooth == cv2.dilate(smooth, np.ones((15, 15), np.uint8))) & (smooth > _BRIGHT * noise)
    places = np.argwhere(peaks)[np.argsort(-smooth[peaks])][:_MOST]
    framed = np.pad(smooth, far)
    for row, col in places:
        around = framed[row : row + 2 * far + 1, col : col + 2 * far + 1]
        excess = around - _BODY * around[far, far]
        labels = cv2.connectedComponents((excess > 0).astype(np.uint8))[1]
        body = np.argwhere(own := labels == labels[far, far])
        centre = np.average(body, 0, excess[own])
        radius = np.linalg.norm(body - centre, axis=1).max() + 0.5
        found.append((row + centre[0] - far, col + centre[1] - far, radius))
    return found


def _cut_out(light: Array, row: float, col: float, radius: int) -> Array:
    """Centred on the point, less the level of its rim."""
    shift = np.array([[1, 0, radius - col], [0, 1, radius - row]])
    cut = cv2.warpAffine(light, shift, (2 * radius + 1,) * 2, flags=cv2.INTER_LANCZOS4)
    return cut - np.median(np.r_[cut[0], cut[-1], cut[:, 0], cut[:, -1]])


def _stacked(cuts: Array, noise: float) -> tuple[Array, int]:
    """The mean point, and how many of these are like it."""
    soft = np.array([cv2.GaussianBlur(cut, (0, 0), 0.8) for cut in cuts])
    usual = np.median(soft / soft.max((1, 2), keepdims=True).clip(1e-30), 0)
    core = usual > 0.1 * usual.max()
    fluxes = soft[:, core] @ usual[core] / (usual[core] ** 2).sum()
    errors = ((soft[:, core] - fluxes[:, None] * usual[core]) ** 2).mean(1) - noise**2 / 8
    alike = (fluxes > 0) & (errors < (_ALIKE * fluxes) ** 2 * (usual[core] ** 2).mean())
    if not alike.any():
        return usual, 0
    # The median leaves out each point's neighbours. The faintest would only add noise.
    chosen = alike & (fluxes >= np.quantile(fluxes[alike], 0.4))
    return np.median(cuts[chosen] / fluxes[chosen, None, None], 0), int(alike.sum())


def _estimate(plane: Array, largest: int) -> tuple[Array | None, int] | None:
    """None if the plane is no field of points. The PSF is None while they are too few."""
    noise, light = max(rough_noise(plane[None]), 1e-4), _above_sky(plane)
    smooth = cv2.GaussianBlur(light, (0, 0), 0.7)
    darkest, brightest = np.quantile(smooth[::2, ::2], (0.002, 0.998))
    if -darkest > max(0.25 * brightest, 4 * noise):  # as in any image with dark details
        return None
    points, top = _points(smooth, noise), plane.max()
    if len(points) < _FEWEST:
        return None, 0
    radius = min(round(2 * np.median([size for *_, size in points])) + 1, largest // 2)
    saturated = cv2.dilate((plane == top).astype(np.uint8), np.ones((3, 3), np.uint8))
    cuts = [
        _cut_out(light, row, col, radius)
        for row, col, _ in points
        if radius <= min(row, col, plane.shape[0] - 1 - row, plane.shape[1] - 1 - col)
        and not saturated[round(row), round(col)]
    ]
    if len(cuts) < _FEWEST:
        return None, 0
    psf, count = _stacked(np.array(cuts), noise)
    if 2 * count < len(cuts) or np.median([size for *_, size in points]) > _LARGEST_RADIUS / 2:
        return None
    rim = np.r_[psf[0], psf[-1], psf[:, 0], psf[:, -1]]
    psf = np.where(cv2.blur(psf, (3, 3)) > rim.std(), psf, 0).clip(0).astype(float)
    return (psf / psf.sum() if count >= _FEWEST and psf.any() else None), count


def psf_of_points(image: Windowed, size: int | None) -> tuple[Array, int] | None:
    """The PSF, with sides of at most `size`, and the number of points that it was taken from.

    None unless the image is a background with bright points, most of which have one shape.
    """
    found, (height, width) = None, image.shape[:2]
    for side in _SIDES if min(height, width) >= 32 else ():
        top, left = max((height - side) // 2, 0), max((width - side) // 2, 0)
        plane = np.atleast_3d(image[top : top + side, left : left + side]).mean(2, np.float32)
        if (holes := np.isnan(plane)).mean() > 0.5:
            return None
        plane[holes] = np.median(plane[~holes][::7])
        found = _estimate(plane, size or 2 * _LARGEST_RADIUS + 1)
        if found is None or found[1] >= _ENOUGH or max(height, width) <= side:
            break
    return (found[0], found[1]) if found and found[0] is not None else None
