"""Fit SpectrumNet, which tells stationary noise from texture and gives its power spectrum.

python scripts/training/fit_spectrum_net.py --data DATA --cases cases -o models/spectrum-net.onnx
"""

from pathlib import Path

import click
import cv2
import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from ered_onnx._measures import periodograms
from ered_onnx._measures.sample import draw_sample
from ered_onnx._physics.spectrum import RADIUS
from ered_onnx._types import Array
from toolkit.spectrum_cases import draw_case

CHUNK, BATCH, WIDTH, CONTEXT = 1000, 32, 24, 64
_RING_EDGES = (0.05, 0.1, 0.17, 0.27, 0.4)


def example(paths: list[Path], seed: int) -> dict[str, Array] | None:
    """Simulate one image, and return its features with the truth. None if most of it is blank."""
    stored, error, correlated, chroma = draw_case(paths, np.random.default_rng(seed))
    sample = draw_sample(stored, to_edges=True)
    errors = np.array([error[i : i + 64, j : j + 64] for i, j in sample.corners])
    windows, noise = periodograms.draw_windows(sample.patches), periodograms.draw_windows(errors)
    blank = periodograms.has_blank(windows)
    if (~blank).sum() < 12:
        return None
    features, whole, reference = periodograms.describe(windows[~blank], blank.mean(), chroma)
    power = periodograms.power_of(periodograms.transforms(noise[~blank], centred=False)).mean(0)
    return {
        "features": features.astype(np.float16),
        "whole": whole,
        "reference": reference,
        "power": power,
        "correlated": np.array(correlated, np.float32),
    }


def cases(data: Path, folder: Path, chunks: int) -> dict[str, Tensor]:
    """Simulate the cases that the folder lacks, and return all of them."""
    paths, loaded = sorted((data / "bsds400").rglob("*.jpg")), []
    folder.mkdir(exist_ok=True)
    for chunk in range(chunks):
        if not (file := folder / f"{chunk}.npz").exists():
            drawn = (example(paths, CHUNK * chunk + seed) for seed in range(CHUNK))
            kept = [each for each in drawn if each]
            stacked = {key: np.array([each[key] for each in kept]) for key in kept[0]}
            np.savez(file, allow_pickle=False, **stacked)
        loaded.append(np.load(file))
    return {key: torch.tensor(np.concatenate([x[key] for x in loaded])) for key in loaded[0]}


class SpectrumNet(nn.Module):
    """The same small layers at every frequency, which share what they see through ring means."""

    def __init__(self, features: int, whole: int) -> None:
        super().__init__()
        rings = np.eye(len(_RING_EDGES) + 1)[np.digitize(RADIUS.ravel(), _RING_EDGES)].T
        self.rings = nn.Buffer(torch.tensor(rings / rings.sum(1, keepdims=True)).float())
        self.first, self.second = nn.Linear(features, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.told, self.scores = nn.Linear(whole, WIDTH), nn.Linear(WIDTH, 2)
        self.context = nn.Sequential(
            nn.Linear((len(rings) + 2) * WIDTH + whole, CONTEXT),
            nn.SiLU(),
            nn.Linear(CONTEXT, CONTEXT),
            nn.SiLU(),
        )
        self.shared, self.odds = nn.Linear(CONTEXT, 2 * WIDTH), nn.Linear(CONTEXT, 1)
        self.third, self.fourth = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.last, self.direct = nn.Linear(WIDTH, 1), nn.Linear(features, 1)

    def forward(self, features: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log of the noise's share of the calm power, and the log odds of such noise."""
        x = features.flatten(2).transpose(1, 2)
        hidden = (self.first(x) + self.told(whole)[:, None]).relu()
        hidden = hidden + self.second(hidden).relu()
        picked = self.scores(hidden).transpose(1, 2).softmax(2) @ hidden
        pooled = [(self.rings @ hidden).flatten(1), picked.flatten(1), whole]
        context = self.context(torch.cat(pooled, 1))
        shared = self.shared(context)[:, None]
        hidden = (self.third(hidden) * (1 + shared[..., :WIDTH]) + shared[..., WIDTH:]).relu()
        share = self.last(self.fourth(hidden).relu() + hidden) + self.direct(x)
        return share.reshape(-1, *RADIUS.shape), self.odds(context)[:, 0]


def loss(network: SpectrumNet, batch: dict[str, Tensor]) -> Tensor:
    """Return the losses of the spectrum and of the odds."""
    share, odds = network(batch["features"], batch["whole"])
    true, reference, correlated = batch["power"], batch["reference"], batch["correlated"]
    # Power far under the noise's mean, or under what the calm windows hold, changes no result.
    negligible = (0.02 * true.mean((1, 2), keepdim=True) + 0.01 * reference.exp() + 1e-8).log()
    miss = (reference + share).logaddexp(negligible) - (true + 1e-20).log().logaddexp(negligible)
    # Too much costs texture, which is worse than leaving some noise.
    cost = functional.smooth_l1_loss(miss, 0 * miss, reduction="none", beta=0.2)
    cost = cost * torch.where(miss > 0, 1.15, 0.85)
    # The few frequencies that hold most of the noise count as much as all the others.
    weights = 1 + (true + 1e-12) / (true + 1e-12).mean((1, 2), keepdim=True)
    spectrum = (cost * weights).mean((1, 2)) * (0.25 + 0.75 * correlated)
    told = functional.binary_cross_entropy_with_logits(odds, 0.001 + 0.998 * correlated)
    return torch.stack([spectrum.mean(), told])


def fit(data: dict[str, Tensor], steps: int) -> SpectrumNet:
    """Fit the network to all but the first cases, on which its progress is printed."""
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    network = SpectrumNet(data["features"].shape[1], data["whole"].shape[1])
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=0.05)
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 6e-3, steps, pct_start=0.05, cycle_momentum=False
    )
    for step in range(1, steps + 1):
        chosen = torch.randint(CHUNK // 2, len(data["whole"]), (BATCH,))
        parts = loss(network, {key: values[chosen].float() for key, values in data.items()})
        optimiser.zero_grad()
        parts.sum().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimiser.step()
        rates.step()
        if step % 1000 == 0:
            with torch.no_grad():
                held = loss(network, {key: x[: CHUNK // 2].float() for key, x in data.items()})
            click.echo(f"step {step}: {held.numpy().round(3)}")
    return network


def export(network: SpectrumNet, data: dict[str, Tensor], output: Path) -> None:
    """Write the network as an ONNX graph for one plane."""
    inputs = data["features"][:1].float(), data["whole"][:1]
    names = {"input_names": ["features", "whole"], "output_names": ["share", "odds"]}
    torch.onnx.export(network, inputs, output, opset_version=17, dynamo=False, **names)  # type: ignore[arg-type]
    model = onnx.load(output)
    onnx.helper.set_model_props(model, {"ered_onnx.spectrum.format_version": "1"})
    onnx.save(model, output)


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--cases", "folder", type=click.Path(path_type=Path), required=True, help="A cache.")
@click.option("--thousands", default=28, show_default=True, help="Of cases to simulate.")
@click.option("--steps", default=14000, show_default=True)
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True)
def main(data: Path, folder: Path, thousands: int, steps: int, output: Path) -> None:
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    simulated = cases(data, folder, thousands)
    export(fit(simulated, steps), simulated, output)


if __name__ == "__main__":
    main()
