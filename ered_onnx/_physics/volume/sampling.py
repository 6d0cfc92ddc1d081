"""Bringing a PSF to a stack's voxels, and to a size that can be worked with."""

import numpy as np

from ered_onnx._physics.volume.diffraction import Voxel
from ered_onnx._types import Array

#: The most voxels that a PSF reaches from its centre.
MOST_REACH = (40, 64, 64)
_NEGLIGIBLE = 1e-4  # of the light, at the two ends of an axis


def resampled(psf: Array, own: Voxel, wanted: Voxel) -> Array:
    """A plane samples the light at one depth, and a pixel gathers that of its area."""
    from scipy.interpolate import CubicSpline

    for axis, (side, ratio) in enumerate(zip(psf.shape, np.divide(wanted, own), strict=True)):
        reach = min(int(side // 2 / ratio + 0.01), 2 * MOST_REACH[axis])
        if side == 1:
            continue
        if axis == 0:
            depths = ratio * np.arange(-reach, reach + 1)
            psf = CubicSpline(np.arange(side) - side // 2, psf)(depths)
        else:
            sums = np.insert(psf.cumsum(axis), 0, 0, axis)
            edges = (ratio * (np.arange(-reach, reach + 2) - 0.5)).clip(-side / 2, side / 2)
            psf = np.diff(CubicSpline(np.arange(side + 1) - side / 2, sums, axis)(edges), axis=axis)
    psf = psf.clip(0)
    return psf / psf.sum()


def trimmed(psf: Array) -> tuple[Array, float]:
    """The PSF within `MOST_REACH` and without dark borders, and the share of light that is cut."""
    box = []
    for axis, side in enumerate(psf.shape):
        profile = psf.sum(tuple({0, 1, 2} - {axis}))
        dark = int(((profile + profile[::-1]).cumsum()[: side // 2] < _NEGLIGIBLE).sum())
        cut = max(dark, side // 2 - MOST_REACH[axis])
        box.append(slice(cut, side - cut))
    kept = psf[tuple(box)]
    return kept / kept.sum(), float(1 - kept.sum())
