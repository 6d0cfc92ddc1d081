"""The stages of `fast` that remove noise of a given power spectrum.

`scripts/training/fit_spectrum_schedule.py` fits the table, through the solver.
"""

import json
import math
from collections import deque
from collections.abc import Callable
from functools import cache
from importlib.resources import files

import numpy as np

from ered_onnx._arrays import Tensor
from ered_onnx._physics.linear import ProximalData
from ered_onnx._physics.spectrum import SHARES, NoiseSpectrum, mean_level
from ered_onnx._solvers.fast import fast
from ered_onnx._solvers.schedule import Stage
from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import Transform

_USUAL_LEVEL = 10 / 255


def traits(levels: Array) -> tuple[float, Array]:
    """Return the mean level of a grey plane's spectrum, and the features that the table weighs."""
    level, deviation = mean_level(levels), math.sqrt((SHARES * levels**2).sum())
    ratios = np.log([mean_level(levels, 0), mean_level(levels, 2), deviation]) - math.log(level)
    strength = np.clip(math.log(level / _USUAL_LEVEL) / 4, -0.7, 0.5)
    return level, np.array([1, *ratios.clip(-1.5, 1.5), strength])


def stages_of(numbers: Tensor, level: float, exp: Callable[[Tensor], Tensor]) -> list[Stage]:
    """Turn rows of log σ, log weight, log smoothness and memory into stages.

    The first three are relative to the noise's `level`. The penalties are in units of 1 / variance.
    """
    return [
        Stage(level * exp(row[0]), exp(row[1]) / level**2, exp(row[2]) / level**2, memory=row[3])
        for row in numbers
    ]


@cache
def fitted_table() -> Array:
    """Return the table of stages × 4 × features. Its last stage is a data step alone."""
    text = files(__package__).joinpath("spectrum_schedule.json").read_text()
    return np.array(json.loads(text)["table"])


def without_noise(
    data: ProximalData,
    spectrum: NoiseSpectrum,
    colour: bool,
    denoise: Denoise,
    transform: Transform,
    rng: np.random.Generator,
) -> Array:
    """Run the stages. A last data step puts back the frequencies that hold no noise."""
    gain = math.sqrt(3) if colour else 1  # of the luma, over that of one grey plane
    level, features = traits(spectrum.felt / gain)
    *stages, last = stages_of((fitted_table() @ features).tolist(), gain * level, math.exp)
    denoised = deque(fast(data, denoise, transform, stages, rng), maxlen=1)[0]
    return np.asarray(data.prox(denoised, *last.penalty))
