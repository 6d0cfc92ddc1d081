"""Whether the camera rolled, so that the blur runs in arcs and no single kernel describes it.

Blur takes fine detail from the slopes along its path, and leaves it to those across. A scene's own
lines favour one direction too, but as much at a coarse scale as at a fine one.
"""

import cv2
import numpy as np

from ered_onnx._psf.region import Region, smooth
from ered_onnx._types import Array

_CELLS = 12  # along each side
_FINE, _COARSE = 0.8, 3  # widths of smoothing
_AMPLE = 400**2  # pixels. With fewer, chance gives arcs more of a lead
_PLACES = np.linspace(-1.25, 1.25, 21)  # of the pivot, in sides from the middle


def _anisotropy(plane: Array, width: float) -> tuple[Array, Array]:
    """The energy of each cell's slopes, and their mean doubled angle, as a complex number."""
    smoothed = smooth(plane, width)
    down, across = (cv2.Scharr(smoothed, -1, 1 - n, n) / 32 for n in (1, 0))
    dd, aa, da = (
        cv2.resize(product, (_CELLS, _CELLS), interpolation=cv2.INTER_AREA).ravel()
        for product in (down * down, across * across, down * across)
    )
    return dd + aa, (aa - dd + 2j * da) / (dd + aa + 1e-12)


def roll(region: Region) -> float:
    """How much better arcs about some pivot follow the blur than parallel lines do."""
    region = region.reduced(max(min(region.grey.shape) // 500, 1))
    energy, fine = _anisotropy(region.grey - smooth(region.grey, 2), _FINE)
    _, coarse = _anisotropy(region.grey - smooth(region.grey, 8), _COARSE)
    weight = energy / (energy + 0.1 * region.noise() ** 2 + 1e-6)
    across = weight * (fine - coarse) / (weight.sum() + 1e-12)
    height, width = region.grey.shape
    cells, pivots = (
        np.add.outer(1j * height * steps, width * steps).ravel()
        for steps in ((np.arange(_CELLS) + 0.5) / _CELLS - 0.5, _PLACES)
    )
    radial = np.exp(2j * np.angle(cells - pivots[:, None]))
    lead = (radial.conj() @ across).real.max() - abs(across.sum())
    return float(lead * min(region.grey.size / _AMPLE, 1) ** 0.25)
