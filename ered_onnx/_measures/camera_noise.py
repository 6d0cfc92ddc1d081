"""Telling a camera's noise from texture, and measuring it by scale, colour and brightness.

No one trait tells them apart, so a small network weighs many. It scores each block of the image,
averages what the blocks show by those scores, and reads the noise from the averages.
`scripts/training/fit_noise_estimator.py` fits it to simulated noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ered_onnx._measures import blocks
from ered_onnx._measures.weights import weights_beside
from ered_onnx._physics.whitening import FREQUENCIES, TONES, CameraNoise
from ered_onnx._types import Array

_FEWEST_BLOCKS, _MOST_BLOCKS = 40, 2048
CURVE_RANGE = (0.4, 2.5)


class Outputs(NamedTuple):
    """Logarithms, for each image. Levels are on the scale where white is 255."""

    #: That there is noise, and that it is not white.
    odds: Any
    #: The level of the luma's finest noise, of whatever kind.
    finest: Any
    #: If it is a camera's: its levels in luma and then in chroma, and their factors by tone.
    spectrum: Any
    curve: Any


def network(features: Any, weights: Mapping[str, Any], xp: ModuleType = np) -> Outputs:
    """Run the network on images × blocks × features. `xp` is NumPy, or PyTorch for fitting."""

    def layer(name: str, x: Any) -> Any:
        return x @ weights[name][:-1] + weights[name][-1]

    hidden = layer("second", layer("first", features).clip(0)).clip(0)
    seen = xp.concatenate([features, hidden], axis=-1)
    scores = xp.exp(6 * xp.tanh(layer("scores", seen) / 6))
    means = scores.mT @ layer("values", seen) / scores.sum(-2)[..., None]
    shares = xp.log(scores.mean(-2)) / 3
    pooled = xp.concatenate([means.reshape(len(means), -1), shares], axis=-1)
    out = layer("last", layer("third", pooled).clip(0)) + layer("direct", pooled)
    bands = 2 * len(FREQUENCIES)
    return Outputs(out[:, 0], out[:, 1], out[:, 2 : 2 + bands], out[:, -len(TONES) :])


def fitted_weights() -> dict[str, Array]:
    return weights_beside(__file__)


@dataclass(frozen=True)
class CameraEstimate:
    #: That the image has noise which is not white.
    probability: float
    #: What that noise is, if so.
    noise: CameraNoise
    #: The level of the finest noise, without the texture that passes for it. White is 1.
    finest: float


def estimate_camera_noise(patches: Array) -> CameraEstimate | None:
    """Estimate from N×h×w[×3] patches with white at 1. None if they are too few or too small."""
    if not len(patches) or min(patches.shape[1:3]) < blocks.SIDE:
        return None
    drawn = blocks.draw_blocks(patches.clip(-2, 3), _MOST_BLOCKS)
    if len(drawn) < _FEWEST_BLOCKS:
        return None
    logs = network(blocks.describe(drawn)[None], fitted_weights())
    odds, finest, spectrum, curve = (np.exp(x[0].astype(float)) for x in logs)
    luma, chroma = map(tuple, (spectrum / 255).reshape(2, -1).tolist())
    noise = CameraNoise(luma, chroma, tuple(curve.clip(*CURVE_RANGE).tolist()))
    return CameraEstimate(float(odds / (1 + odds)), noise, float(finest) / 255)
