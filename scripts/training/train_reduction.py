"""Train ReductionNet, which estimates how an image was made small.

\b
python scripts/training/train_reduction.py RUN --data DATA
python scripts/training/build_reduction_net.py RUN
"""

import time
from collections.abc import Sequence
from pathlib import Path

import click
import cv2
import numpy as np
import torch
from torch import Tensor

from toolkit.optimiser import rate_fraction
from toolkit.photo_run import save
from toolkit.reduction_loss import losses
from toolkit.reduction_net import ReductionNet
from toolkit.reductions import Reduction, draw_patches, draw_reduction, draw_scenes
from toolkit.scenes import berkeley
from toolkit.soap import Soap

# Each round draws its own images, and passes over them several times with fresh patches.
IMAGES, PASSES, BATCH, PATCH = 1024, 4, 16, 40
STEPS = IMAGES * PASSES // BATCH
# The first rounds move the weights far. After them, that rate would only shake them.
EARLY_ROUNDS, EARLY_RATE, RATE = 10, 0.025, 0.01
WEIGHTS = {"kernel": 1.0, "class": 0.15, "lens": 1.5, "noise": 0.15, "compression": 0.04}


def batch_losses(
    network: ReductionNet, batch: Sequence[Reduction], count: int, rng: np.random.Generator
) -> dict[str, Tensor]:
    """The means over the batch, with `count` patches of each image."""
    patches = np.stack([draw_patches(case.image, count, PATCH, rng) for case in batch])
    reading = network(torch.from_numpy(patches), torch.tensor([case.scale for case in batch]))
    return {name: loss.mean() for name, loss in losses(reading, batch).items()}


@torch.no_grad()
def validate(network: ReductionNet, cases: Sequence[Reduction]) -> str:
    rng = np.random.default_rng(0)
    found = [batch_losses(network, cases[i : i + 32], 6, rng) for i in range(0, len(cases), 32)]
    return ", ".join(f"{name} {np.mean([x[name] for x in found]):.3f}" for name in WEIGHTS)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--rounds", default=27, show_default=True, help=f"Of {STEPS} steps each.")
def main(folder: Path, data: Path, seed: int, rounds: int) -> None:
    cv2.setNumThreads(1)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    network, done = ReductionNet(), 0
    soap = Soap(list(network.children()))  # type: ignore[arg-type]
    folder.mkdir(parents=True, exist_ok=True)
    if (checkpoint := folder / "checkpoint.pth").exists():
        saved = torch.load(checkpoint)
        network.load_state_dict(saved["weights"])
        for own, kept in zip(soap.state(), saved["soap"], strict=True):
            own.copy_(kept)
        done = saved["rounds"]

    photographs, held_out = berkeley(data)
    rng = np.random.default_rng(seed)
    drawn, unseen = draw_scenes(50, rng), draw_scenes(4, rng)
    checks = [draw_reduction(held_out, unseen, rng) for _ in range(384)]
    for number in range(done, rounds):
        rng = np.random.default_rng([seed, 1 + number])
        cases = [draw_reduction(photographs, drawn, rng) for _ in range(IMAGES)]
        order = np.concatenate([rng.permutation(IMAGES) for _ in range(PASSES)])
        # Few patches teach the features quickly. More teach how sure a whole image can make one.
        count = 2 if number < 0.4 * rounds else 3 if number < 0.8 * rounds else 6
        rate = EARLY_RATE if number < EARLY_ROUNDS else RATE
        for step, chosen in enumerate(order.reshape(-1, BATCH), number * STEPS):
            found = batch_losses(network, [cases[i] for i in chosen], count, rng)
            network.zero_grad()
            torch.stack([WEIGHTS[name] * loss for name, loss in found.items()]).sum().backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0)
            soap.step(rate * rate_fraction(step, rounds * STEPS), step + 1)
        state = {"weights": network.state_dict(), "soap": soap.state(), "rounds": number + 1}
        save(state, checkpoint)
        click.echo(f"round {number + 1}, {time.process_time():.0f} s: {validate(network, checks)}")


if __name__ == "__main__":
    main()
