"""Fit the stages that remove noise of a known power spectrum, by descent through FFDNet.

python scripts/training/fit_spectrum_schedule.py --data DATA -o spectrum_schedule.json
"""

import json
import math
from pathlib import Path

import click
import cv2
import numpy as np
import onnx
import torch
from torch import Tensor

from ered_onnx._engine.catalogue import FFDNET, shipped_file
from ered_onnx._measures import periodograms
from ered_onnx._physics.correlated import MOST_REMOVED, roughness, smooth_start
from ered_onnx._physics.spectrum import NoiseSpectrum
from ered_onnx._solvers.fast import fast
from ered_onnx._solvers.spectrum_schedule import stages_of, traits
from ered_onnx.export._architectures.ffdnet import FFDNet
from ered_onnx.transforms import Identity
from toolkit.drawn_scenes import log_uniform
from toolkit.optimiser import rate_fraction
from toolkit.spectrum_cases import draw_scene, with_noise

SIDE, RIM, CALLS = 64, 5, 4


class PaddedData:
    """`CorrelatedData` for one plane in PyTorch, with its division alone and no iterations."""

    def __init__(self, observed: Tensor, spectrum: NoiseSpectrum) -> None:
        self._observed, self._most = observed, MOST_REMOVED * spectrum.deviation
        self._torus = (SIDE + 16, SIDE + 16)
        self._noise = torch.tensor(spectrum.power(self._torus)[0]).float()
        self._roughness = torch.tensor(roughness(self._torus)).float()

    def first_guess(self, *penalty: Tensor) -> Tensor:
        start = torch.tensor(smooth_start(self._observed.numpy()))
        change = self.prox(start, *penalty) - self._observed
        return self._observed + change.clip(-self._most, self._most)

    def prox(self, point: Tensor, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor:
        gains = 1 / (1 + self._noise * (weight + smoothness * self._roughness))
        change = torch.fft.rfft2(self._observed - point, self._torus) * gains
        return point + torch.fft.irfft2(change, self._torus)[:SIDE, :SIDE]


def shipped_ffdnet() -> FFDNet:
    """Load the shipped model's weights into PyTorch."""
    network, stored = FFDNet(), onnx.load(shipped_file(FFDNET)).graph.initializer
    weights = {x.name: torch.tensor(onnx.numpy_helper.to_array(x)) for x in stored}
    network.load_state_dict({name: weights[name] for name in network.state_dict()})
    return network.requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def first_table() -> Tensor:
    """Start from half-quadratic splitting with a falling σ."""
    table, sigmas = torch.zeros(CALLS + 1, 4, 5), torch.linspace(0.7, 0, CALLS + 1)
    table[:, 0, 0], table[:, 1, 0], table[:, 2, 0] = sigmas, -0.7 - 2 * sigmas, -2.5 - 2 * sigmas
    table[0, 1:3, 0], table[-1, 1:3, 0] = torch.tensor([-4.5, -2.5]), torch.tensor([2.0, 0.0])
    table[1:-1, 3, 0] = 0.4
    return table.requires_grad_()


def loss(network: FFDNet, table: Tensor, paths: list[Path], rng: np.random.Generator) -> Tensor:
    """Denoise one drawn case, and return the log of the share of its error that is left."""
    scene = draw_scene(paths, 2 * SIDE, rng)[0].clip(0, 1)
    clean, noisy = with_noise(scene, log_uniform(2.5, 35, rng) / 255, rng)
    windows = periodograms.draw_windows((noisy - clean)[None])
    power = periodograms.power_of(periodograms.transforms(windows, centred=False)).mean(0)
    levels = np.sqrt(power) * math.exp(rng.normal(0, 0.08))  # an estimate is never exact
    truth, observed = (torch.tensor(x[:SIDE, :SIDE]).float() for x in (clean, noisy))
    level, features = traits(levels)
    *stages, last = stages_of(table @ torch.tensor(features).float(), level, torch.exp)
    calls: list[Tensor] = []

    def denoise(plane: Tensor, sigma: Tensor) -> Tensor:
        calls.append(plane)
        # As the runtime does: grey is three channels, and strong noise is dimmed into range.
        gain = (75 / 255 / (sigma * 3**0.5)).clamp_max(1)
        axes = [(), (0,), (1,), (0, 1)][len(calls) % 4]
        seen = (0.5 + gain * (plane.flip(axes) - 0.5)).expand(1, 3, -1, -1)
        return 0.5 + (network(seen, gain * sigma * 3**0.5)[0].mean(0).flip(axes) - 0.5) / gain

    data = PaddedData(observed, NoiseSpectrum.of(levels[None]))
    *_, denoised = fast(data, denoise, Identity(), stages, rng)
    result = data.prox(denoised, *last.penalty)
    after, before = (((x - truth)[RIM:-RIM, RIM:-RIM] ** 2).mean() for x in (result, observed))
    # The floor keeps blank crops, whose errors are tiny, from steering.
    return torch.log(after / (before + 1e-9) + 0.02)


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--steps", default=450, show_default=True, help="Of three cases each.")
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True)
def main(data: Path, steps: int, output: Path) -> None:
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    paths, network = sorted((data / "bsds400").rglob("*.jpg")), shipped_ffdnet()
    table, rng = first_table(), np.random.default_rng(0)
    # σ and the memory are far more delicate than the penalties.
    change, scales = torch.zeros_like(table, requires_grad=True), torch.tensor([0.4, 1, 1.5, 0.3])
    optimiser = torch.optim.Adam([change], betas=(0.8, 0.98))
    for step in range(steps + 1):
        current = table.detach() + scales[:, None] * change
        if step % (steps // 5) == 0:
            with torch.no_grad():
                held = [
                    loss(network, current, paths, np.random.default_rng([1, i])) for i in range(30)
                ]
            click.echo(f"step {step}: gain {-10 * np.mean(held) / math.log(10):.2f} dB")
            rounded = current.detach().double().numpy().round(3).tolist()
            output.write_text(json.dumps({"format_version": 1, "table": rounded}) + "\n")
        optimiser.zero_grad()
        sum(loss(network, current, paths, rng) for _ in range(3)).backward()  # type: ignore[union-attr]
        torch.nn.utils.clip_grad_norm_([change], 1)
        optimiser.param_groups[0]["lr"] = 0.05 * rate_fraction(step, steps)
        optimiser.step()


if __name__ == "__main__":
    main()
