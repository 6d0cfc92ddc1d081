"""Fit the network that tells a camera's noise from texture, on simulated noise.

python scripts/training/fit_noise_estimator.py --data DATA -o ered_onnx/_measures/camera_noise.npz
"""

from pathlib import Path

import click
import noisy_scenes
import numpy as np
import torch
from torch.nn import functional

from ered_onnx._measures import blocks
from ered_onnx._measures.camera_noise import network
from ered_onnx._measures.sample import SIDE
from ered_onnx._physics.whitening import FREQUENCIES, TONES
from ered_onnx._types import Array

BLOCKS, BLOCKS_A_STEP, BATCH = 384, 160, 40
FIRST, SECOND, HEADS, VALUES, THIRD = 48, 24, 8, 16, 64


def example(path: Path, seed: int) -> dict[str, Array]:
    """The features of one simulated image, and the truth about its noise."""
    shot = noisy_scenes.shot(path, np.random.default_rng(seed))

    def drawn(column: Array) -> Array:
        return blocks.draw_blocks(column.reshape(-1, SIDE, *column.shape[1:]), BLOCKS)

    features = blocks.describe(drawn(shot.stored))
    shares = features[:, : len(TONES)]
    # Compression takes some noise away. What it takes from the scene is no noise.
    power = blocks.band_powers(drawn(shot.noisy - shot.clean)) + 0.1
    middle = np.log(power[:, 0, 1:4].mean(1)) / 2
    bends = np.diff(np.eye(len(TONES)), axis=0)
    curve = np.linalg.solve(shares.T @ shares + bends.T @ bends, shares.T @ middle)
    curve -= (shares @ curve).mean()
    finest = power[:, 0, -2:].mean()
    factors = np.exp(2 * shares @ curve)[:, None, None]
    spectrum = (power / factors).mean(0)
    if shot.stored is not shot.noisy:
        left = blocks.band_powers(drawn(shot.stored - shot.clean)) + 0.1
        spectrum = np.minimum(1.5 * spectrum, (left / factors).mean(0))
        finest = min(finest, left[:, 0, -2:].mean())
    return {
        "features": np.resize(features, (BLOCKS, features.shape[1])).astype(np.float16),
        "camera": np.array(shot.camera),
        "finest": np.log(finest) / 2,
        "spectrum": np.log(spectrum).ravel() / 2,
        "curve": curve,
    }


def loss(weights: dict[str, torch.Tensor], batch: dict[str, torch.Tensor]) -> torch.Tensor:
    """Of the odds, the finest level, the spectrum and the curve."""
    features, camera = batch["features"], batch["camera"]
    out = network(features, weights, torch)
    grey = features[:, 0, -1:]

    def miss(found: torch.Tensor, true: torch.Tensor, negligible: float) -> torch.Tensor:
        least = torch.tensor(negligible).log()
        return found.logaddexp(least) - true.logaddexp(least)

    odds = functional.binary_cross_entropy_with_logits(out.odds, 0.005 + 0.99 * camera)
    # Too high a level costs texture, which is worse than leaving some noise.
    finest = miss(out.finest, batch["finest"], 0.5)
    finest = torch.maximum(1.3 * finest, -0.7 * finest) * (1 + 2 * grey[:, 0]) * (1 - 0.7 * camera)
    luma, chroma = miss(out.spectrum, batch["spectrum"], 1).abs().chunk(2, 1)
    spectrum = (luma + 0.5 * (1 - grey) * chroma).mean(1)
    curve = (out.curve - batch["curve"]).abs() * (features[..., : len(TONES)].mean(1) + 0.03)
    parts = [0.5 * odds, finest, 2 * camera * spectrum, 1.5 * camera * curve.sum(1)]
    return torch.stack([part.mean() for part in parts])


def first_weights(features: int) -> dict[str, torch.Tensor]:
    seen, pooled = features + SECOND, HEADS * (VALUES + 1)
    outputs = 2 + 2 * len(FREQUENCIES) + len(TONES)
    shapes = {
        "first": (features, FIRST),
        "second": (FIRST, SECOND),
        "scores": (seen, HEADS),
        "values": (seen, VALUES),
        "third": (pooled, THIRD),
        "last": (THIRD, outputs),
        "direct": (pooled, outputs),
    }
    weights = {name: torch.randn(n + 1, m) / (2 * n) ** 0.5 for name, (n, m) in shapes.items()}
    # The averages start as those of the calm blocks, and most of them as those of one tone.
    weights["scores"][: len(TONES), : len(TONES)] += 3 * torch.eye(len(TONES))
    weights["scores"][features - 3] -= 3
    return {name: weight.requires_grad_() for name, weight in weights.items()}


def fit(examples: list[dict[str, Array]], steps: int) -> dict[str, Array]:
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    data = {key: torch.tensor(np.array([each[key] for each in examples])) for key in examples[0]}
    weights = first_weights(data["features"].shape[2])
    optimiser = torch.optim.AdamW(weights.values(), betas=(0.9, 0.98), weight_decay=0.05)
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 6e-3, steps, pct_start=0.05, cycle_momentum=False
    )
    recent = torch.zeros(4)
    for step in range(1, steps + 1):
        chosen = torch.randint(len(examples), (BATCH,))
        batch = {key: values[chosen] for key, values in data.items()}
        batch["features"] = batch["features"][:, torch.randperm(BLOCKS)[:BLOCKS_A_STEP]]
        parts = loss(weights, {key: values.float() for key, values in batch.items()})
        optimiser.zero_grad()
        parts.sum().backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1)
        optimiser.step()
        rates.step()
        recent += parts.detach()
        if step % 1000 == 0:
            click.echo(f"step {step}: {(recent / 1000).numpy().round(3)}")
            recent.zero_()
    return {name: weight.detach().numpy().astype(np.float16) for name, weight in weights.items()}


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--pictures", default=7000, show_default=True, help="How many to simulate.")
@click.option("--steps", default=9000, show_default=True)
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True)
def main(data: Path, images: int, steps: int, output: Path) -> None:
    paths = sorted((data / "bsds400").rglob("*.jpg"))
    examples = [example(paths[seed % len(paths)], seed) for seed in range(images)]
    np.savez(output, allow_pickle=False, **fit(examples, steps))


if __name__ == "__main__":
    main()
