"""Drawn radar scenes, on which the ranges of SpeckleNet's int8 form are measured."""

import numpy as np

from ered_onnx._engine import contract
from ered_onnx._physics.speckle import draw_speckle, log_deviation
from ered_onnx._types import Array

_SIDE, _FIELD = 96, 19
#: The looks, and the width of the sensor's response, of each drawn scene.
_SPECKLES = ((1, 0.5), (1, 0.8), (1, 1.5), (4, 0.6), (4, 1.1), (40, 0.8))
_CONTRAST_DB, _TARGET_DB = 25, 18


def draw_inputs() -> dict[str, Array]:
    """Fields, some of them far apart in level, with bright points, under correlated speckle."""
    rng, scenes = np.random.default_rng(0), []
    rows, cols = np.indices((_SIDE, _SIDE))
    for looks, width in _SPECKLES:
        levels = rng.normal(0, 3, (16, 16)) + _CONTRAST_DB * (rng.random((16, 16)) < 0.3)
        scene = levels[(rows + cols // 3) // _FIELD, (cols + rows // 4) // _FIELD]
        scene[rng.random(scene.shape) < 0.002] += _TARGET_DB
        speckle = draw_speckle(scene.shape, looks, (width, width), rng)
        scenes.append(np.log(10 ** (scene / 10) * speckle))
    feeds = {
        contract.IMAGE: np.array(scenes)[:, None],
        contract.SIGMA: [log_deviation(looks) for looks, _ in _SPECKLES],
        contract.CORRELATION: [[np.exp(-0.5 / width**2)] * 2 for _, width in _SPECKLES],
    }
    return {name: np.array(values, np.float32) for name, values in feeds.items()}
