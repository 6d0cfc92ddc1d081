"""How rough an image is where it is calmest, whatever the kind or the scale of its noise."""

import numpy as np

from ered_onnx._measures.blocks import cosine_basis
from ered_onnx._types import Array

_SIDE, _MOST_PATCHES, _CALM = 16, 64, 0.1


def calm_deviation(patches: Array) -> float | None:
    """Return the standard deviation about a smooth surface in the calmest tenth of the blocks that
    vary at all. `patches` are N×h×w[×3]. None if they are smaller than a block."""
    rows, cols = (side // _SIDE for side in patches.shape[1:3])
    if not (rows and cols and len(patches)):
        return None
    planes = patches[:_MOST_PATCHES, : rows * _SIDE, : cols * _SIDE]
    planes = planes.reshape(-1, rows, _SIDE, cols, _SIDE, planes[0, 0, 0].size)
    blocks = planes.transpose(0, 1, 3, 5, 2, 4)
    basis = cosine_basis(_SIDE).astype(blocks.dtype)
    power = (basis @ blocks @ basis.T) ** 2
    power[..., :2, :2] = 0  # the mean, the slopes and a twist
    deviations = np.sqrt(power.mean((3, 4, 5)))
    deviations = deviations[np.ptp(blocks, axis=(4, 5)).max(3) > 0]
    return float(np.quantile(deviations, _CALM)) if deviations.size else 0.0
