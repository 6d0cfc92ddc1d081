"""Find the most fine detail at which early stages at half size lose nothing.

python scripts/training/fit_softness.py --data DATA --task deblur --cache FILE.pickle

Crops of the tuning images, from sharp to soft, are restored with and without such stages. The
limits that it prints are those of `COARSE_TO_FINE` in ered_onnx/_tasks/optical/recipes.py.
"""

import math
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import numpy as np
from scipy.signal import fftconvolve

import ered_onnx
from ered_onnx._measures.softness import fine_detail
from ered_onnx._physics.tone import NONE, SRGB
from ered_onnx._tasks.optical import recipes
from ered_onnx._types import Array
from toolkit.data import photographs
from toolkit.soft_cases import draw_soft_cases

FRAME, CROPS = 88, 4  # a large image is like several crops together
RIM = 4  # of a crop, which is not scored
# Under the limit, no run of this many neighbouring cases may lose more than so many dB on average.
# A gain counts only up to the last number, so that one case cannot hide another's loss.
NEAR, MOST_LOSS, MOST_GAIN = 16, 0.05, 0.5


@dataclass(frozen=True)
class Trial:
    #: N×h×w[×3].
    observed: Array
    kernel: Array
    scale: int
    noise: float
    curve: str
    #: In dB, of each recipe that has stages at half size, over those at full size.
    gains: list[float]

    @property
    def detail(self) -> float:
        return fine_detail(self.observed, self.kernel, self.scale, self.noise)


def trial(task: str, images: list[Array], number: int, denoiser: ered_onnx.Denoiser) -> Trial:
    """Draw a problem, and restore it at full size and by each recipe."""
    rng = np.random.default_rng(number)
    cases = draw_soft_cases(task, images, FRAME, rng, (0.9, 3), CROPS)
    case, curve = cases[0], SRGB if task == "deblur" and number % 2 else NONE
    scale, (top, left) = case.scale, (side // 2 + RIM for side in case.kernel.shape)
    scenes = np.array([each.clean.transpose(1, 2, 0) for each in cases])
    seen = fftconvolve(curve.decode(scenes), case.kernel[None, ..., None], "valid", (1, 2))
    seen = curve.encode(seen[:, :FRAME:scale, :FRAME:scale])
    seen = (seen + case.noise * rng.normal(size=seen.shape)).astype(np.float32)
    clean = scenes[:, top:, left:][:, : FRAME - 2 * RIM, : FRAME - 2 * RIM]
    given: dict[str, Any] = {"kernel": case.kernel, "noise": 255 * case.noise, "linear": False}
    given |= {"tone_curve": curve.name, "black": 0, "white": 1, "hot_pixels": "off"}
    given |= {"scale": scale} if scale > 1 else {"overlays": False}

    def score(coarse: bool) -> float:
        how = given | {"denoiser": denoiser, "coarse_to_fine": coarse}
        results = np.array([ered_onnx.restore(x, task, **how).image for x in seen])
        return -10 * math.log10(np.mean((results[:, RIM:-RIM, RIM:-RIM].clip(0, 1) - clean) ** 2))

    full, gains = score(False), []
    for calls in [*recipes.COARSE_TO_FINE[task].values()]:
        with patch.dict(recipes.COARSE_TO_FINE, {task: {math.inf: calls}}):
            gains.append(score(True) - full)
    return Trial(seen, case.kernel, scale, case.noise, curve.name, gains)


def report(details: Array, gains: Array) -> None:
    """Print a recipe's gains against the detail, which rises, and where they turn into a loss."""
    click.echo("fine detail up to, mean gain in dB, least")
    for part in np.array_split(np.arange(len(gains)), len(gains) // NEAR):
        click.echo(f"{details[part[-1]]:6.1f} {gains[part].mean():6.2f} {gains[part].min():6.2f}")
    means = np.convolve(gains.clip(max=MOST_GAIN), np.ones(NEAR) / NEAR, "valid")
    first = int(np.argmax(np.append(means, -1) < -MOST_LOSS))
    click.echo(f"limit: {details[first + NEAR // 2 - 1]:.1f}" if first else "no limit")


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--task", type=click.Choice(["deblur", "sr"]), required=True)
@click.option("--cache", type=click.Path(path_type=Path), required=True, help="Keeps the trials.")
@click.option("--cases", default=88, show_default=True)
def main(data: Path, task: str, cache: Path, cases: int) -> None:
    images, denoiser = [255 * x for x in photographs(data)], ered_onnx.Denoiser(threads=1)
    trials = [Trial(**x) for x in pickle.loads(cache.read_bytes())] if cache.exists() else []
    for number in range(len(trials), cases):
        trials.append(trial(task, images, number, denoiser))
        cache.write_bytes(pickle.dumps([vars(x) for x in trials]))
    trials.sort(key=lambda x: x.detail)
    for gains in np.transpose([x.gains for x in trials]):
        report(np.array([x.detail for x in trials]), gains)


if __name__ == "__main__":
    main()
