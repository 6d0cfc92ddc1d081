"""Estimating the kernel of thin marks on a plain ground: type, line art, points of light.

Such a scene has nothing at a coarse scale for a coarse-to-fine fit to start from. But few of its
pixels are marks, and all of those differ from the ground in one direction. So the latent image
keeps only its strongest few pixels, and the kernel has to explain the rest.
"""

import numpy as np

from ered_onnx._psf import packed, taps
from ered_onnx._psf.region import Padded, Region, smooth
from ered_onnx._types import Array

_SHARES = np.geomspace(0.03, 0.15, 36)  # of the pixels that may be marks, in each round
_SHADING = 1.5  # frequencies at which ∇ᵀ∇ is under this count for less, and the ground for nothing
_RHO, _RIDGE = 0.08, 0.02  # of the step for the marks, and of that for the kernel
_FAINT = 4  # the first marks found may be too faint by this factor


def skewness(region: Region) -> float:
    """Of the image without its shading: positive for light marks, and negative for dark ones."""
    detail = smooth(region.grey, 1) - smooth(region.grey, 4)
    return float((detail * detail * detail).mean() / (detail.std() ** 3 + 1e-12))


def _marks(latent: Array, sample: Array, share: float) -> Array:
    """The highest `share` of the pixels, above the median, with a ramp in place of a jump."""
    ground, least = np.quantile(sample, [0.5, 1 - share]).tolist()
    latent = latent - ground
    return np.minimum(latent, 2 * latent - (least - ground)).clip(0)


def from_strokes(region: Region, side: int, dark: bool) -> Array:
    """A rough kernel with sides of at most `side`, for marks that are `dark` or light."""
    padded = Padded(Region(-region.grey if dark else region.grey, region.invalid), (side, side))
    detail, coarse = (padded.laplacian / (padded.laplacian + x) for x in (_SHADING, 0.1))
    kernel = smooth(np.pad(taps.DELTA, (side - 1) // 2), 0.7)
    blur, marks = packed.transfer(kernel, padded.grid), np.zeros(padded.grid, np.float32)
    for share in _SHARES:
        observed, rho = packed.forward(padded.plane), _RHO * float((kernel**2).sum())
        target = packed.correlate(observed, blur) * detail + rho * marks
        latent = packed.inverse(target / (packed.power(blur) * detail + rho))
        marks = packed.forward(_marks(latent, latent[padded.inside][::3, ::3], share))
        curvature, target = (packed.correlate(x, marks * detail) for x in (marks, observed))
        ridge = _RIDGE * packed.taps(curvature, (1, 1))
        kernel = taps.fitted(curvature, target / _FAINT, kernel / _FAINT, ridge)
        if not kernel.any():
            return taps.DELTA
        kernel = (kernel - 0.01 * kernel.max()).clip(0)
        kernel = taps.moved(kernel, 1, taps.centroid(kernel).round(), list(kernel.shape))
        blur = packed.transfer(kernel, padded.grid)
        padded.guess_margin(
            packed.inverse(observed + coarse * (packed.convolve(marks, blur) - observed))
        )
    return taps.pruned(kernel, 0.04, 0.6)
