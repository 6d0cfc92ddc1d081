"""Estimating the kernel of thin marks on a plain ground: type, line art, points of light.

Such a scene has nothing at a coarse scale for a coarse-to-fine fit to start from. But few of its
pixels are marks, and all of those differ from the ground in one direction. So the latent image
keeps only its strongest few pixels, and the kernel has to explain the rest.
"""

import numpy as np

from ered_onnx._psf import packed, taps
from ered_onnx._psf.region import Padded, Region, smooth
from ered_onnx._types import Array

# The shares of the pixels that may be marks, in each round: from a blob, and from a rough kernel.
_SHARES, _LATER_SHARES = np.geomspace(0.03, 0.15, 36), np.geomspace(0.1, 0.2, 30)
_INK = 0.4  # the share of the marks that have the full strength of the ink
_SHADING = 1.5  # frequencies at which ∇ᵀ∇ is under this count for less, and the ground for nothing
_RHO, _RIDGE = 0.08, 0.02  # of the step for the marks, and of that for the kernel
_FAINT = 4  # the first marks found may be too faint by this factor


def skewness(region: Region) -> float:
    """Of the image without its shading: positive for light marks, and negative for dark ones."""
    detail = smooth(region.grey, 1) - smooth(region.grey, 4)
    return float((detail * detail * detail).mean() / (detail.std() ** 3 + 1e-12))


def _marks(latent: Array, sample: Array, share: float, full: float) -> Array:
    """The highest `share` of the pixels, above the median, with a ramp in place of a jump.

    The share `full` of those is levelled to one strength.
    """
    ground, least, most = np.quantile(sample, [0.5, 1 - share, 1 - full * share]).tolist()
    latent = (np.minimum(latent, most) if full else latent) - ground
    return np.minimum(latent, 2 * latent - (least - ground)).clip(0)


def from_strokes(region: Region, side: int, dark: bool, start: Array | None = None) -> Array:
    """A rough kernel with sides of at most `side`, for marks that are `dark` or light.

    With a kernel to `start` from, the marks are also taken to be of one ink.
    """
    padded = Padded(Region(-region.grey if dark else region.grey, region.invalid), (side, side))
    detail, coarse = (padded.laplacian / (padded.laplacian + x) for x in (_SHADING, 0.1))
    if start is None:
        kernel = smooth(np.pad(taps.DELTA, (side - 1) // 2), 0.7)
        shares, full, passes = _SHARES, 0.0, 1
    else:
        kernel = taps.moved(start, 1, taps.centroid(start).round(), [(side - 1) | 1] * 2)
        shares, full, passes = _LATER_SHARES, _INK, 2
    blur, marks = packed.transfer(kernel, padded.grid), np.zeros(padded.grid, np.float32)
    for share in shares:
        observed, rho = packed.forward(padded.plane), _RHO * float((kernel**2).sum())
        data, gain = packed.correlate(observed, blur) * detail, packed.power(blur) * detail + rho
        for _ in range(passes):
            latent = packed.inverse((data + rho * marks) / gain)
            marks = packed.forward(_marks(latent, latent[padded.inside][::3, ::3], share, full))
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
