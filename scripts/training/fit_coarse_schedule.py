"""Fit the schedules whose early stages run at half size, on softened and enlarged photographs.

python scripts/training/fit_coarse_schedule.py --data DATA

It writes ered_onnx/_solvers/coarse_schedule.json. `fit_softness.py` then finds where they hold.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click
import cv2
import numpy as np
import onnx
import torch
from torch import Tensor
from torch.nn import functional

from ered_onnx._engine import chains
from ered_onnx._engine.catalogue import FFDNET, PHOTO_NET, shipped_file
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._physics.blur.deconvolution import Convolution, Deconvolution
from ered_onnx._physics.blur.halving import doubled_window, halved_kernel
from ered_onnx._physics.penalty import Penalty
from ered_onnx._physics.steps import SMOOTHNESS_AS_WEIGHT
from ered_onnx._solvers import schedule
from ered_onnx._solvers.fast import fast
from ered_onnx._tasks.optical.recipes import HALF_SIZE_STAGES, WEAK_NOISE
from ered_onnx._types import Array
from ered_onnx.export._architectures.ffdnet import FFDNet
from ered_onnx.transforms import Identity
from toolkit import scenes, unrolled
from toolkit.arrays import TORCH
from toolkit.fitting import Trials, fit
from toolkit.soft_cases import draw_soft_cases

TARGET = Path(__file__).resolve().parents[2] / "ered_onnx/_solvers/coarse_schedule.json"
#: For each task and number of stages, the range by which the scenes are enlarged.
ZOOMS = {"deblur/3": (1.4, 3.5), "deblur/4": (1.1, 3.0), "sr/4": (1.4, 3.5)}
FRAME, CONTEXT = 64, 4  # the side of a result, and what its last call sees around it


def shipped_network(name: str) -> FFDNet:
    """Rebuild a shipped model in PyTorch, from the convolutions of its ONNX file."""
    (chain,) = chains.find_chains(onnx.load(shipped_file(name)).graph)
    network = FFDNet(3, [len(layer.bias) for layer in chain[:-1]])
    values = (torch.tensor(x) for layer in chain for x in (layer.weight, layer.bias))
    network.load_state_dict(dict(zip(network.state_dict(), values, strict=True)))
    return network.requires_grad_(False)


class CoarseTrials(Trials):
    """Soft scenes with open borders, restored at half size and then at full size."""

    floor = 2e-5  # since the errors in such scenes are small

    def __init__(self, photographs: Sequence[Array]) -> None:
        self._photographs = photographs
        self._by_model = {
            name: Trials(shipped_network(name), 3, 75 / 255, [], [], bf16=False)
            for name in (PHOTO_NET, FFDNET)
        }

    def _call(self, model: str, image: Tensor, sigma: Tensor) -> Tensor:
        rows, cols = image.shape[1:]
        even = functional.pad(image, (0, cols % 2, 0, rows % 2), "replicate")
        return self._by_model[model]._denoise(even, sigma, [])[:, :rows, :cols]

    def loss(self, key: str, table: Tensor, rng: np.random.Generator) -> Tensor:
        (case,) = draw_soft_cases(key.partition("/")[0], self._photographs, FRAME, rng, ZOOMS[key])
        scale, noise, clean = case.scale, case.noise, torch.from_numpy(case.clean)
        blur = unrolled.convolution(case.kernel, (FRAME // scale,) * 2, scale, periodic=False)
        clean = clean[:, : blur.shape[0], : blur.shape[1]]
        observed = blur.forward(clean)
        observed = observed + noise * torch.tensor(rng.normal(size=observed.shape)).float()
        binned = functional.avg_pool2d(observed, 2) if scale == 1 else observed
        kernel, sides = halved_kernel(case.kernel, scale), (binned.shape[1], binned.shape[2])
        small = unrolled.convolution(kernel, sides, max(scale // 2, 1), periodic=False)
        stages = schedule.coarse_stages(TORCH, table, HALF_SIZE_STAGES, noise, case.kernel, scale)
        if scale == 1 and rng.random() < 0.5:
            stages = [_behind_a_curve(stage, min(number, 1)) for number, stage in enumerate(stages)]
        x = self._solved(small, binned, stages[:HALF_SIZE_STAGES], PHOTO_NET, None)
        x = functional.interpolate(x[None], scale_factor=2, mode="bicubic")[0]
        x = x[:, *doubled_window(small.reach, blur.reach, blur.shape)]
        last = FFDNET if scale == 1 and 255 * noise < WEAK_NOISE else PHOTO_NET
        x = self._solved(blur, observed, stages[HALF_SIZE_STAGES:], last, x)
        return ((blur.frame(x) - blur.frame(clean)).square().mean() + self.floor).log()

    def _solved(
        self,
        blur: Convolution,
        observed: Tensor,
        stages: list[schedule.Stage],
        last: str,
        start: Tensor | None,
    ) -> Tensor:
        """Run stages of `fast` with PhotoNet, and the last of them with the model `last`."""
        # For speed, a result's last call sees little more than the frame.
        cuts = [0 if start is None else max(reach - CONTEXT, 0) for reach in blur.reach]
        window = (slice(cut, side - cut) for cut, side in zip(cuts, blur.shape, strict=True))
        stages = [*stages[:-1], replace(stages[-1], window=(slice(None), *window))]
        models = iter([*[PHOTO_NET] * (len(stages) - 1), last])
        data, rng = Deconvolution(blur, observed, len(observed) == 3), np.random.default_rng(0)
        *_, x = fast(
            data, lambda *call: self._call(next(models), *call), Identity(), stages, rng, start
        )
        return functional.pad(x, (cuts[1], cuts[1], cuts[0], cuts[0]))


def _behind_a_curve(stage: schedule.Stage, later: int) -> schedule.Stage:
    """Return the stage as the data step of a tone curve takes it: with one weight for all."""
    weight = Penalty(stage.weight, stage.smoothness).as_weight(SMOOTHNESS_AS_WEIGHT[later]).weight
    return replace(stage, weight=weight, smoothness=0.0, chroma=1.0)


def first_tables() -> dict[str, Array]:
    """Start from PhotoNet's own stages: those of a draft at half size, and then its last."""
    tables = schedule.load(Denoiser(PHOTO_NET).info.schedule).tables
    deblur, draft, sr = (tables[key] for key in ("deblur/default", "deblur/draft", "sr/default"))
    return {
        "deblur/3": np.r_[draft, deblur[-1:]],
        "deblur/4": np.r_[draft, deblur[-2:]],
        "sr/4": np.r_[draft, sr[-2:]],
    }


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--only", multiple=True, type=click.Choice(list(ZOOMS)))
@click.option("-o", "--output", type=click.Path(path_type=Path), default=TARGET)
@click.option("--resume", is_flag=True, help="Go on from the tables that are there.")
@click.option("--steps", default=500, show_default=True)
@click.option("--rate", default=0.04, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(
    data: Path,
    only: tuple[str, ...],
    output: Path,
    resume: bool,
    steps: int,
    rate: float,
    seed: int,
) -> None:
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    trials, keys = CoarseTrials(scenes.berkeley(data)[0]), list(only)
    stored = schedule.Schedule.from_json(output.read_text()).tables if output.exists() else {}
    kept = {key: table for key, table in stored.items() if resume or (keys and key not in keys)}
    start = schedule.Schedule(first_tables() | kept)
    keys = keys or list(start.tables)

    @torch.no_grad()
    def watch(step: int, current: schedule.Schedule) -> None:
        if step % max(steps // 3, 1) and step != steps:
            return
        output.write_text(current.to_json())
        for key in keys:
            table = torch.tensor(current.tables[key]).float()
            losses = [trials.loss(key, table, np.random.default_rng(n)).item() for n in range(30)]
            click.echo(f"step {step}, {key}: {-10 * np.mean(losses) / np.log(10):.3f} dB")

    watch(0, start)
    # Each step has two problems of each kind, which steadies it.
    fit(trials, start, 2 * keys, steps, rate, None, seed, watch)


if __name__ == "__main__":
    main()
