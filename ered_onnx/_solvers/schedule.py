"""The numbers of each `fast` step, as smooth functions of the problem.

A schedule is a table of coefficients for each task and quality. Multiplying it by a problem's
features gives five numbers a step. The runtime, the fitting and the bundle all read this table.
"""

import json
import math
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Self

import numpy as np

from ered_onnx._arrays import NUMPY, Arrays, Tensor
from ered_onnx._physics.blur import fourier
from ered_onnx._physics.blur.operator import grey
from ered_onnx._types import Array
from ered_onnx.errors import ModelError

FORMAT_VERSION = 1

# A blur's features: its transfer function is sampled on a grid of this side, whatever the
# image's size, and a frequency counts as seen where its power gain is above the threshold.
SIDE, SEEN = 48, 1e-3
# Traits are (log noise, log energy, log bandwidth, log scale). The fit holds within these bounds.
TRAIT_CENTRE = np.array([math.log(5 / 255), -3.0, -0.7, 0.0])
TRAIT_LOW = np.array([math.log(0.4 / 255), -6.5, -3.5, 0.0])
TRAIT_HIGH = np.array([math.log(60 / 255), 0.0, 0.0, math.log(4)])
TRAIT_SPREAD = np.array([1.5, 1.5, 1.0, 1.0])
LEAST_NOISE = math.exp(TRAIT_LOW[0])
# A feature is the product of two entries of (1, traits).
FEATURE_PAIRS = ((0, 0), (0, 1), (0, 2), (0, 3), (0, 4), (1, 1), (1, 2), (1, 3))


@dataclass(frozen=True)
class Stage:
    """A data step and the denoiser call after it.

    The data step weighs a change d of the estimate by `weight`‖d‖² + `smoothness`‖∇d‖², and by
    `chroma` times that in the two colour differences. `memory` is the share of what the denoiser
    last removed that is carried through the step, as ADMM carries its multiplier.
    """

    sigma: Tensor
    weight: Tensor
    smoothness: Tensor = 0.0
    chroma: Tensor = 1.0
    memory: Tensor = 0.0
    #: If not empty, the only part of the image that is denoised. It is for the last stage alone.
    window: tuple[slice, ...] = ()

    @property
    def penalty(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.weight, self.smoothness, self.chroma


def features(xp: Arrays, noise: Tensor, kernel: Tensor = None, scale: int = 1) -> list[Tensor]:
    """What a schedule may depend on. `noise` is a standard deviation in the image's units."""
    traits = [xp.log(noise), *TRAIT_CENTRE[1:].tolist()]
    if kernel is not None:
        power = fourier.power(fourier.transfer(xp, kernel, (0, 0), (SIDE, SIDE), SIDE))
        energy, bandwidth = xp.working(kernel * kernel).sum(), (power / (power + SEEN)).sum()
        traits[1:] = xp.log(energy), xp.log(bandwidth / SIDE**2), math.log(scale)
    bounds = np.stack([TRAIT_LOW, TRAIT_HIGH, TRAIT_CENTRE, TRAIT_SPREAD], 1).tolist()
    entries = [1.0] + [
        (xp.minimum(xp.maximum(trait, low), high) - centre) / spread
        for trait, (low, high, centre, spread) in zip(traits, bounds, strict=True)
    ]
    return [entries[i] * entries[j] for i, j in FEATURE_PAIRS]


@dataclass(frozen=True)
class Schedule:
    """Tables of shape steps × 5 × features, under keys such as "deblur/draft".

    The five rows give log σ, log (weight / noise²), log (smoothness / noise²), log chroma, and
    memory.
    """

    tables: dict[str, Array]

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            content = json.loads(text)
            if content["format_version"] != FORMAT_VERSION:
                raise ModelError(
                    f"the schedule has format version {content['format_version']} and this "
                    f"release reads {FORMAT_VERSION}: upgrade ered-onnx"
                )
            shape = (-1, 5, len(FEATURE_PAIRS))
            return cls({k: np.array(v, float).reshape(shape) for k, v in content["tables"].items()})
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ModelError(f"the model's schedule is damaged: {error!r}") from error

    def to_json(self) -> str:
        tables = {key: table.astype(float).round(4).tolist() for key, table in self.tables.items()}
        return json.dumps({"format_version": FORMAT_VERSION, "tables": tables}) + "\n"

    def table(self, key: str, quality: str, steps: int | None = None) -> Array:
        """The fitted table, or one interpolated from it with `steps` steps.

        For a model with no table of that quality, more steps would gain nothing on the default.
        """
        own = self.tables.get(f"{key}/{quality}", self.tables[f"{key}/default"])
        if steps in (None, len(own)):
            return own
        assert steps
        fitted = {len(t): t for name, t in self.tables.items() if name.startswith(f"{key}/")}
        # With fewer steps σ must end higher, or the last call leaves noise. So the tables on both
        # sides count.
        below = max((count for count in fitted if count <= steps), default=min(fitted))
        above = min((count for count in fitted if count >= steps), default=max(fitted))
        if below == above:
            return _with_steps(fitted[below], steps)
        shorter, longer = (_with_steps(fitted[count], steps) for count in (below, above))
        return shorter + (steps - below) / (above - below) * (longer - shorter)


def _with_steps(table: Array, steps: int) -> Array:
    if steps == len(table):
        return table
    # The first data step starts from nothing and is unlike the others, so it stays as it is.
    result = np.concatenate([table[:1], _stretched(table[1:], steps - 1)])
    result[:, 0] = _stretched(table[:, 0], steps)
    return result


def _stretched(rows: Array, count: int) -> Array:
    places = np.linspace(0, len(rows) - 1, count) if count > 1 else [(len(rows) - 1) / 2] * count
    return np.tensordot(
        np.maximum(1 - abs(np.subtract.outer(places, range(len(rows)))), 0), rows, 1
    )


def for_photons(table: Array) -> Array:
    """A table for white noise, adapted to photon noise behind the Anscombe transform.

    `scripts/training/fit_photon_schedule.py` fits what is added to it.
    """
    return table + _with_steps(photon_change(), len(table))


@cache
def photon_change() -> Array:
    text = files(__package__).joinpath("photon_schedule.json").read_text()
    return Schedule.from_json(text).tables["change"]


def stage(xp: Arrays, row: Tensor, features: list[Tensor], noise: Tensor) -> Stage:
    """Compute one stage's parameters from its entry in a table, which is 5 × features."""
    numbers: Tensor = sum(row[..., index] * feature for index, feature in enumerate(features))
    sigma, weight, smoothness, chroma = (xp.exp(numbers[index]) for index in range(4))
    return Stage(sigma, noise**2 * weight, noise**2 * smoothness, chroma, numbers[4])


def stages(table: Array, noise: float, kernel: Array | None = None, scale: int = 1) -> list[Stage]:
    """Compute each stage's parameters, as Python's floats, which widen no array.

    A colour kernel counts as its channels' mean.
    """
    found = features(NUMPY, noise, None if kernel is None else grey(kernel), scale)
    each = (stage(NUMPY, row, found, noise) for row in table)
    names = ("sigma", "weight", "smoothness", "chroma", "memory")
    floats: list[dict[str, Any]] = [{name: float(getattr(x, name)) for name in names} for x in each]
    return [Stage(**numbers) for numbers in floats]


@cache
def load(own: str = "") -> Schedule:
    """A model's own schedule, given as JSON, with the general one for whatever it leaves out."""
    general = Schedule.from_json(files(__package__).joinpath("schedule.json").read_text())
    return Schedule(general.tables | Schedule.from_json(own).tables) if own else general
