"""The numbers of each stage of `fast` on a volume, as functions of its PSF and its signal.

`scripts/training/train_volume.py` fits the tables. Noise levels are in roots of a photon.
"""

import json
import math
from functools import cache
from importlib.resources import files

import numpy as np

from ered_onnx._arrays import Arrays, Tensor
from ered_onnx._physics.volume.counts import smoothed
from ered_onnx._solvers.schedule import Stage
from ered_onnx._types import Array

#: The standard deviation of the root of a photon count.
ROOT_NOISE = 0.5
# Traits are the logs of the signal, of the PSF's energy, and of its sharpness along and across the
# axis. The fit holds within these bounds.
_LOW, _HIGH = np.array([0.0, -9.0, -4.0, -4.0]), np.array([5.0, -1.0, 0.7, 0.7])
_CENTRE, _SPREAD = np.array([2.3, -5.0, -1.0, -1.0]), np.array([1.2, 1.8, 1.0, 1.0])
_FEWEST_STEPS, _MOST_STEPS = 3, 16


def signal_of(counts: list[Array]) -> float:
    """From the dark to the bright parts of these blocks, in roots of a photon."""
    values = np.concatenate([smoothed(block).ravel() for block in counts])
    dark, bright = np.sqrt(np.quantile(values, [0.02, 0.999]))
    return float(bright - dark)


def traits(psf: Array, signal: float) -> Array:
    """What the schedule and the network are told of a problem: four numbers near 0."""
    energy = float(np.square(psf).sum())
    along, *across = (np.square(np.diff(psf, 1, axis, 0, 0)).sum() / energy for axis in range(3))
    logs = np.log([max(signal, 1e-9), energy, along, np.mean(across)])
    return ((logs.clip(_LOW, _HIGH) - _CENTRE) / _SPREAD).astype(np.float32)


def step_count(found: Array) -> int:
    """Iterations in each data step. A wide PSF needs more, and a strong signal can use more."""
    signal, energy = (_CENTRE + _SPREAD * found)[:2]
    count = 0.8 * math.exp(-0.35 * energy + 0.3 * (signal - 1.5))
    return min(max(round(count), _FEWEST_STEPS), _MOST_STEPS)


def stages(xp: Arrays, table: Tensor, found: Tensor) -> tuple[list[Stage], Tensor]:
    """The stages, and the data steps' inertia, from a table of stages × 4 × (1 + traits).

    Its rows give log σ, log weight, the memory, and a share of the inertia's logit.
    """
    numbers = table[..., 0] + table[..., 1:] @ found
    made = [Stage(xp.exp(row[0]), xp.exp(row[1]), memory=row[2]) for row in numbers]
    return made, 1 / (1 + xp.exp(-numbers[:, 3].sum()))


@cache
def table(name: str) -> Array:
    """That of "volume-net", or of "planes" for a denoiser of images."""
    text = files(__package__).joinpath("volume_schedule.json").read_text()
    return np.array(json.loads(text)[name], np.float32)
