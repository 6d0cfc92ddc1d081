"""Trying a model on a sample photograph, to learn how to call it and whether it denoises."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from ered_onnx._engine.contract import ModelInfo
from ered_onnx._engine.convention import Convention
from ered_onnx._physics.speckle import draw_speckle, log_deviation
from ered_onnx._types import Array

#: A model as a function of a 1×C×H×W image and its σ.
Model = Callable[[Array, float], Array]

# A model is scored at the level that is nearest to these in its range: noise 25, or four looks.
_USUAL = {"gaussian": 25.0, "log-speckle": 255 * log_deviation(4.0)}
_WEAK = 5.0  # noise that a blind model tells from the usual, and a model of one level does not
# The least gain in dB that counts as denoising, at these levels: a fifth or so of FFDNet's.
_LEAST_GAINS = ((2, 25), (0.5, 2.0))
_MOST_HARM = 0.5  # dB
# A network without biases does equally well with any white, so the likelier convention stays
# unless another is this many dB better.
_CLEARLY_BETTER = 1.0


class Case(NamedTuple):
    """The sample, as 1×C×H×W, with and without noise."""

    clean: Array
    noisy: Array
    sigma: float
    #: The noise in words, such as "noise 25".
    name: str

    @property
    def least_gain(self) -> float:
        return float(np.interp(255 * self.sigma, *_LEAST_GAINS))

    def gain(self, result: Array) -> float:
        """How many dB the result is better than the noisy sample, or a flat one if that wins."""
        with np.errstate(all="ignore"):
            noisy, left = (np.mean((x - self.clean) ** 2) for x in (self.noisy, result))
            gain = float(10 * np.log10(min(noisy, self.clean.var()) / left))
        return -math.inf if math.isnan(gain) else gain


class Score(NamedTuple):
    case: Case
    gain: float
    #: Why the model should not be trusted. Empty if it may be.
    fault: str


@cache
def _photograph() -> Array:
    """Part of samples/astronaut.png at half its size, as 1×3×128×128."""
    from PIL import Image

    with files("ered_onnx._engine").joinpath("astronaut.png").open("rb") as file:
        return np.asarray(Image.open(file), np.float32).transpose(2, 0, 1)[None] / 255


def _case(info: ModelInfo, wanted: float, grainy: bool = False) -> Case:
    """The sample under the model's kind of noise, at its nearest level to `wanted`.

    `grainy` noise is correlated between neighbours, as a camera's is.
    """
    level, rng = min(max(wanted, info.sigma_min), info.sigma_max), np.random.default_rng(0)
    clean = _photograph() if info.channels == 3 else _photograph().mean(1, keepdims=True)
    if info.noise == "log-speckle":
        looks = min(
            np.geomspace(1 / 4, 4096, 141), key=lambda n: abs(255 * log_deviation(n) - level)
        )
        clean, name = 2 * np.log(clean + 0.05), f"speckle of {looks:.3g} looks"
        noise = np.log(draw_speckle(clean.shape, looks, (0, 0), rng))
    else:
        noise, name = (
            rng.normal(0, level / 255, clean.shape),
            f"{'grain' if grainy else 'noise'} {level:g}",
        )
        for axis in (2, 3) if grainy else ():
            noise = (noise + np.roll(noise, 1, axis)) / math.sqrt(2)
    return Case(clean, (clean + noise).astype(np.float32), level / 255, name)


def _cases(info: ModelInfo) -> list[Case]:
    """What the model may be good at. Many blind models know only the noise of cameras."""
    kinds = (False, True) if info.conditioning == "blind" and info.noise == "gaussian" else (False,)
    return [_case(info, _USUAL[info.noise], grainy) for grainy in kinds]


def find_convention(network: Model, info: ModelInfo, possible: Sequence[Convention]) -> Convention:
    """The convention under which the network denoises best, or the first if it does under none."""
    for case in _cases(info) if len(possible) > 1 else ():
        outputs: dict[tuple[bytes, float], Array] = {}

        def once(image: Array, sigma: float, outputs: dict = outputs) -> Array:
            if (key := (image.tobytes(), sigma)) not in outputs:
                outputs[key] = network(image, sigma)
            return outputs[key]

        with np.errstate(all="ignore"):  # in the wrong units, a network may overflow
            gains = [case.gain(each.applied_to(once)(case.noisy, case.sigma)) for each in possible]
        if max(gains) >= case.least_gain:
            enough = max(max(gains) - _CLEARLY_BETTER, case.least_gain)
            return next(each for each, gain in zip(possible, gains, strict=True) if gain >= enough)
    return possible[0]


def score(model: Model, info: ModelInfo) -> Score:
    """Measure how much a model that keeps the contract denoises the sample at its own level."""

    def tried(case: Case, least: float, fault: str) -> Score:
        gain = case.gain(model(case.noisy, case.sigma))
        told = f"it {fault} ({gain:+.1f} dB on a sample photograph with {case.name})"
        return Score(case, gain, "" if gain >= least else told)

    scores = []
    for grainy, case in enumerate(_cases(info)):
        scores.append(found := tried(case, case.least_gain, "does not denoise"))
        if found.fault:
            continue
        if info.conditioning != "blind" or info.noise != "gaussian":
            return found
        weak = tried(
            _case(info, _WEAK, bool(grainy)), -_MOST_HARM, "seems to know only one noise level"
        )
        return found._replace(fault=weak.fault)
    return scores[0]
