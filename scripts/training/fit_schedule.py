"""Fit the `fast` schedules for a checkpoint, and optionally fine-tune it inside the solver.

python scripts/training/fit_schedule.py CHECKPOINT --data DATA -o schedule.json
"""

import time
from pathlib import Path

import click
import cv2
import numpy as np
import torch
from torch import nn

from ered_onnx._files.disk.atomic import replacing, write_bytes
from ered_onnx._records.choices import BOUNDARIES
from ered_onnx._solvers.schedule import Schedule
from ered_onnx.export._checkpoint import read_weights
from ered_onnx.export._recognise import recognise
from toolkit.data import marais, photographs
from toolkit.fitting import FITS, Trials, first_table, fit
from toolkit.optimiser import ConvolutionMuon

HELD_OUT = 3  # tuning images that are only ever validated on


@torch.no_grad()
def validate(trials: Trials, schedule: Schedule, keys: list[str]) -> str:
    scores = []
    for key in keys:
        table = torch.tensor(schedule.tables[key]).float()
        losses = [trials.loss(key, table, np.random.default_rng(i)).item() for i in range(40)]
        scores.append(f"{key} {-10 * np.mean(losses) / np.log(10):.3f} dB")
    return ", ".join(scores)


@click.command(help=__doc__)
@click.argument("checkpoint", type=click.Path(exists=True, path_type=Path))
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True)
@click.option("--start", type=click.Path(exists=True, path_type=Path), help="Go on from this fit.")
@click.option("--only", multiple=True, type=click.Choice(list(FITS)), help="Repeat to weigh.")
@click.option("--fine-tune", type=click.Path(path_type=Path), help="Train too, and save here.")
@click.option("--boundary", type=click.Choice(BOUNDARIES), default="periodic", show_default=True)
@click.option("--steps", default=1000, show_default=True)
@click.option("--rate", default=0.03, show_default=True, help="The schedule's learning rate.")
@click.option("--threads", default=1, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--bf16/--fp32", default=True, help="bf16 is slow on processors that lack it.")
def main(
    checkpoint: Path,
    data: Path,
    output: Path,
    start: Path | None,
    only: tuple[str, ...],
    fine_tune: Path | None,
    boundary: str,
    steps: int,
    rate: float,
    threads: int,
    seed: int,
    bf16: bool,
) -> None:
    torch.set_num_threads(threads)
    cv2.setNumThreads(1)
    found, _ = recognise(read_weights(checkpoint), checkpoint.name, None)
    network, info = found.module, found.info
    if info.fixed_noise or info.noise != "gaussian":
        raise click.ClickException("a schedule needs a Gaussian denoiser that takes σ")
    network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    network.requires_grad_(fine_tune is not None)
    images = photographs(data)
    training, validation = (
        Trials(
            network,
            info.channels,
            info.sigma_max / 255,
            part,
            [scene],
            bf16,
            boundary == "periodic",
        )
        for part, scene in zip((images[HELD_OUT:], images[:HELD_OUT]), marais(data), strict=True)
    )
    turns = list(only or FITS)
    schedule = Schedule({key: first_table(key) for key in turns})
    if start:
        schedule = Schedule(schedule.tables | Schedule.from_json(start.read_text()).tables)
    began = time.monotonic()

    def watch(step: int, current: Schedule) -> None:
        if step % max(steps // 4, 1) and step != steps:
            return
        scores = validate(validation, current, sorted(set(turns)))
        click.echo(f"step {step}, {time.monotonic() - began:.0f} s: {scores}")
        write_bytes(output, current.to_json().encode())
        if fine_tune:
            with replacing(fine_tune) as temporary, temporary.open("wb") as file:
                torch.save({k: v.contiguous() for k, v in network.state_dict().items()}, file)

    optimiser = ConvolutionMuon(network, rate=1e-4)

    def step_network(fraction: float) -> None:
        nn.utils.clip_grad_norm_(network.parameters(), 10.0)
        optimiser.step(fraction)

    watch(0, schedule)
    fit(training, schedule, turns, steps, rate, step_network if fine_tune else None, seed, watch)


if __name__ == "__main__":
    main()
