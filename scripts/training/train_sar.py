"""Train SpeckleNet on the Marais scenes and the tuning images.

python scripts/training/train_sar.py --data DATA -o first.pth
python scripts/training/train_sar.py --data DATA -o second.pth \\
    --widen first.pth --steps 7000 --seed 1
python scripts/training/train_sar.py --data DATA -o speckle-net.pth \\
    --widen second.pth --steps 7000 --seed 2
ered-onnx export speckle-net.pth -o speckle-net.onnx
"""

import time
from pathlib import Path

import click
import cv2
import numpy as np
import torch
from scipy.special import polygamma
from torch import Tensor

from ered_onnx._files.disk.atomic import replacing
from ered_onnx._types import Array
from ered_onnx.export._architectures.speckle_net import SpeckleNet
from toolkit.data import marais, read_grey, tuning_files
from toolkit.optimiser import ConvolutionMuon, rate_fraction
from toolkit.speckle_scenes import Pair, draw_pair

HELD_OUT = 768  # columns at the left of each scene, kept for validation
SIDE, BATCH = 80, 8


def stack(pairs: list[Pair]) -> tuple[Tensor, ...]:
    """The clean logs, then the network's three inputs."""
    columns = (
        [pair.clean[None] for pair in pairs],
        [pair.speckled[None] for pair in pairs],
        [np.sqrt(polygamma(1, pair.looks)) for pair in pairs],
        [pair.correlation for pair in pairs],
    )
    return tuple(torch.from_numpy(np.array(column, np.float32)) for column in columns)


def loss_of(estimate: Tensor, clean: Tensor, sigma: Tensor) -> Tensor:
    """The Gamma deviance. Its minimiser is the mean intensity, which keeps the radiometry."""
    error = clean - estimate
    capped = error.clamp(max=3)  # continued as a straight line, for the sake of the first steps
    deviance = capped.exp() * (1 + error - capped) - error - 1
    # Bright parts count more, as they do in amplitude. Weights from the clean scene would bias.
    level = estimate.detach()
    weight = (level - level.mean((2, 3), keepdim=True)).exp().clamp(0.7, 3)
    # The root keeps hard scenes and few looks from drowning the rest.
    return ((weight * deviance).mean((1, 2, 3)) / sigma + 2e-3).sqrt().mean()


@torch.no_grad()
def validate(network: SpeckleNet, amplitude: Array) -> str:
    scores = []
    for looks in (1, 4, 50):
        speckle = np.random.default_rng(looks).gamma(looks, 1 / looks, amplitude.shape)
        clean = 2 * np.log(amplitude)
        _, *inputs = stack([Pair(clean, clean + np.log(speckle), looks, (0, 0))])
        error = (network(*inputs)[0, 0] / 2).exp().clamp(max=255).numpy() - amplitude
        scores.append(f"{10 * np.log10(255**2 / np.mean(error**2)):.2f} dB at {looks}")
    return ", ".join(scores)


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True)
@click.option(
    "--widen",
    type=click.Path(exists=True, path_type=Path),
    help="Go on from these weights, more gently, on a wider choice of scenes.",
)
@click.option("--steps", default=12000, show_default=True)
@click.option("--threads", default=1, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--bf16/--fp32", default=True, help="bf16 is slow on processors that lack it.")
def main(
    data: Path, output: Path, widen: Path | None, steps: int, threads: int, seed: int, bf16: bool
) -> None:
    torch.manual_seed(seed)
    torch.set_num_threads(threads)
    cv2.setNumThreads(1)
    rng = np.random.default_rng(seed)
    scenes = marais(data)
    radar = [scene[:, HELD_OUT:] for scene in scenes]
    photographs = [read_grey(path) for path in tuning_files(data)]

    network = SpeckleNet().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    if widen:
        network.load_state_dict(torch.load(widen, weights_only=True))
    optimiser = ConvolutionMuon(network, rate=8e-4 if widen else 2e-3)
    start = time.monotonic()
    for step in range(steps):
        pairs = [draw_pair(radar, photographs, SIDE, rng, bool(widen)) for _ in range(BATCH)]
        clean, speckled, sigma, correlation = stack(pairs)
        with torch.autocast("cpu", enabled=bf16):
            estimate = network(speckled, sigma, correlation)
        loss_of(estimate, clean, sigma).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.3)
        optimiser.step(rate_fraction(step, steps))
        if (step + 1) % 500 == 0 or step + 1 == steps:
            score = validate(network, scenes[0][:512, :HELD_OUT])
            click.echo(f"step {step + 1}, {time.monotonic() - start:.0f} s: {score}")
            with replacing(output) as temporary, temporary.open("wb") as file:
                torch.save({k: v.contiguous() for k, v in network.state_dict().items()}, file)


if __name__ == "__main__":
    main()
