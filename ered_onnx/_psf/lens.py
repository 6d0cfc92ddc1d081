"""Disk and Gaussian kernels for defocus, where one radius is more exact than free-form taps."""

import cv2
import numpy as np

from ered_onnx._physics import kernels
from ered_onnx._psf import taps
from ered_onnx._psf.evidence import Evidence
from ered_onnx._psf.region import Region, smooth
from ered_onnx._types import Array

#: The width of a sharp photograph's own softness. Taking that off too would make it harsh.
SOFTNESS = 0.55
_ALIKE = 0.9  # the least correlation with the fitted kernel
_COVERED = 0.8  # the least share of the fitted kernel's sum within the shape
_OBLONG = 1.25  # the most that its core may be longer than wide
_OVERFIT = 0.05  # the cost that free-form taps save by overfitting


def softened(kernel: Array) -> Array:
    return smooth(np.pad(kernel, 2), SOFTNESS)


def round_kernel(region: Region, fitted: Array) -> Array | None:
    """The disk or Gaussian that explains the scene about as well as `fitted`, if one does."""
    radii = np.geomspace(1.2, max(taps.extent(fitted) / 2, 1.2) + 1, 24).tolist()
    candidates, smoothed = [], softened(fitted)
    core = np.argwhere(smoothed > 0.3 * smoothed.max())
    narrow, wide = np.linalg.eigvalsh(np.cov(core.T, bias=True))
    if wide > _OBLONG**2 * narrow:
        return None
    for family in (map(kernels.disk, radii), (kernels.gaussian(r / 2) for r in radii)):
        shapes = [taps.pruned(shape.astype(np.float32), 0.003) for shape in family]
        correlation = [taps.correlation(smoothed, softened(shape))[0] for shape in shapes]
        nearest = int(np.argmax(correlation))
        # A correlation overlooks a long, faint trail, which may hold half of the light.
        box = (taps.extent(shapes[nearest]) + 2,) * 2
        light = cv2.boxFilter(smoothed, -1, box, normalize=False, borderType=cv2.BORDER_CONSTANT)
        if correlation[nearest] > _ALIKE and light.max() > _COVERED:
            candidates += shapes[max(nearest - 2, 0) : nearest + 5]
    if not candidates:
        return None
    evidence = Evidence(region.window_for(taps.extent(fitted), 400), taps.extent(fitted))
    costs = [evidence.cost(softened(shape)) for shape in candidates]
    best = candidates[np.argmin(costs)]
    return taps.centred(best) if min(costs) < evidence.cost(fitted) + _OVERFIT else None
