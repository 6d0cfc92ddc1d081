"""Train volume-net and its schedule through the `fast` solver, on drawn z-stacks.

    python scripts/training/train_volume.py RUN

It writes the model and its schedule into the package, after about 20 minutes of one core.
"""

import argparse
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ered_onnx._physics.volume.convolution import Convolution, Shape, corner
from ered_onnx._physics.volume.counts import RichardsonLucy, first_root
from ered_onnx._solvers import volume_schedule as schedule
from ered_onnx._solvers.fast import fast
from ered_onnx._solvers.turns import UPRIGHT, Turn, Turns
from toolkit.arrays import TORCH
from toolkit.optimiser import rate_fraction
from toolkit.soap import Soap
from toolkit.specimens import Stack, stacks, store_table
from toolkit.volume_net import VolumeNet

ROOT = Path(__file__).parents[2]
STAGES, PEDESTAL = 4, 3 / 8
Denoise = Callable[[Tensor, Tensor], Tensor]


class _Linear(torch.autograd.Function):
    """A linear map of NumPy's, whose gradient is its adjoint."""

    @staticmethod
    def forward(context: Any, x: Tensor, function: Callable, adjoint: Callable) -> Tensor:
        context.adjoint = adjoint
        return torch.from_numpy(function(x.detach().numpy()))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple:
        return torch.from_numpy(context.adjoint(gradients[0].numpy())), None, None


class TorchBlur:
    def __init__(self, psf: np.ndarray, frame: Shape) -> None:
        self._own = Convolution(psf, frame)
        self.frame, self.grid = frame, self._own.grid

    def forward(self, x: Tensor) -> Tensor:
        return _Linear.apply(x, self._own.forward, self._own.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        return _Linear.apply(y, self._own.adjoint, self._own.forward)

    def each(self, function: Callable[..., Tensor], *volumes: Tensor) -> Tensor:
        return function(*volumes)

    def with_corner(self, volume: Tensor, part: Tensor) -> Tensor:
        volume = volume.clone()
        volume[corner(part.shape)] = part
        return volume


class TorchTurns(Turns):
    def apply(self, x: Tensor, g: Turn) -> Tensor:  # type: ignore[override]
        return x.permute(g[0]).flip(g[1])

    def adjoint(self, y: Tensor, g: Turn) -> Tensor:  # type: ignore[override]
        return y.flip(g[1]).permute(np.argsort(g[0]).tolist())


def first_table() -> Tensor:
    """Where fitting starts: σ and the pull grow with the PSF's energy."""
    table = torch.zeros(STAGES, 4, 5)
    table[:, 0, 0], table[:, 0, 1] = torch.linspace(-0.5, -0.9, STAGES), 0.2
    table[:, 1] = torch.tensor([-4.3, -0.8, 1.8, 0, 0])
    return table.requires_grad_()


def error(light: Tensor, truth: np.ndarray) -> Tensor:
    """The log of the squared error, in light and in its root, which cares for the dim parts."""
    target = torch.tensor(truth)
    roots = (light.clip(0) + 1).sqrt() - (target + 1).sqrt()
    return 0.7 * (light - target).square().mean().log() + 0.3 * (roots.square().mean() + 1e-3).log()


def deconvolved(
    stack: Stack, found: np.ndarray, table: Tensor, denoise: Denoise, turns: Turns, seed: int
) -> list[Tensor]:
    """The light after each stage."""
    blur = TorchBlur(stack.psf, stack.counts.shape)
    stages, inertia = schedule.stages(TORCH, table, torch.tensor(found))
    start = torch.tensor(first_root(stack.counts, blur.grid))
    steps = schedule.step_count(found)
    data = RichardsonLucy(blur, torch.tensor(stack.counts), start, steps, inertia)
    roots = fast(data, denoise, TorchTurns(turns.elements), stages, np.random.default_rng(seed))
    return [root * root.abs() for root in roots]


def denoising_loss(network: VolumeNet, stack: Stack) -> Tensor:
    # Some stacks are shown every second or fourth plane, which then have less in common.
    step = (1, 1, 1, 1, 2, 4)[int(torch.randint(6, ()))]
    order = np.arange(len(stack.counts)).reshape(-1, step).T.ravel()
    counts, blurred = torch.tensor(stack.counts[order]), stack.blurred[order]
    root = (counts + PEDESTAL).sqrt()
    white = torch.tensor([0.0, 0, 0, 0, 1])
    light = network(root, torch.tensor([schedule.ROOT_NOISE]), white).square() - PEDESTAL
    return error(light, blurred) - error(counts, blurred)


def deconvolving_loss(
    network: VolumeNet, table: Tensor, stack: Stack, signal: float, seed: int
) -> Tensor:
    found = schedule.traits(stack.psf, signal)
    told = torch.tensor([*found, 0])
    *early, last = deconvolved(
        stack, found, table, lambda x, s: network(x, s[None], told), UPRIGHT, seed
    )
    flux = (last.mean() / stack.truth.mean() - 1).abs()
    gains = [
        error(x, stack.truth) - error(torch.tensor(stack.counts), stack.truth)
        for x in (*early, last)
    ]
    return gains[-1] + 0.03 * sum(gains[:-1]) + flux


def single_losses(network: VolumeNet, table: Tensor) -> Iterator[Tensor]:
    """Those of single calls, on what the solver lately gave the network. They cost far less."""
    rng, calls = np.random.default_rng(1), deque[tuple](maxlen=600)
    denoising = stacks(1)
    for number, (stack, signal) in enumerate(stacks(2)):
        found = schedule.traits(stack.psf, signal)
        told, seen = torch.tensor([*found, 0]), list[tuple]()

        def recorded(x: Tensor, sigma: Tensor, told: Tensor = told, seen: list = seen) -> Tensor:
            seen.append((x, sigma[None], told))
            return network(*seen[-1])

        with torch.no_grad():
            deconvolved(stack, found, table, recorded, Turns(UPRIGHT.elements[:1]), number)
        calls.extend((*call, stack.truth) for call in seen)
        for _ in range(min(number, 12)):
            x, sigma, traits, truth = calls[rng.integers(len(calls))]
            turn = UPRIGHT.draw((), 0, rng)
            root = network(TorchTurns([]).apply(x, turn), sigma, traits)
            yield error(root * root.abs(), UPRIGHT.apply(truth, turn).copy()) - error(
                (x * x), truth
            )
        for _ in range(3):
            yield denoising_loss(network, next(denoising)[0])


def solver_losses(network: VolumeNet, table: Tensor) -> Iterator[Tensor]:
    for number, (stack, signal) in enumerate(stacks(3)):
        deconvolving = deconvolving_loss(network, table, stack, signal, number)
        yield deconvolving + 0.4 * denoising_loss(network, stack)


def descend(
    losses: Iterator[Tensor], steps: int, rate: float, network: nn.Module, table: Tensor, file: Path
) -> None:
    soap = Soap([x for x in network.modules() if isinstance(x, nn.Conv2d | nn.Linear)])
    adam, recent = torch.optim.Adam([table], betas=(0.9, 0.98)), deque[float](maxlen=steps // 20)
    for step, loss in enumerate(islice(losses, steps), 1):
        loss.backward()
        if nn.utils.clip_grad_norm_([*network.parameters(), table], 1.5).isfinite():
            fraction = rate_fraction(step - 1, steps)
            soap.step(rate * fraction, step)
            adam.param_groups[0]["lr"] = 0.025 * fraction
            adam.step()
        network.zero_grad()
        adam.zero_grad()
        recent.append(loss.item())
        if step % (steps // 20) == 0:
            print(f"{step}: {np.mean(recent):.3f}, {time.process_time():.0f} s", flush=True)
            torch.save({"network": network.state_dict(), "table": table.detach()}, file)


def train(run: Path, steps: tuple[int, int]) -> None:
    """First on single calls, then through the solver. A phase whose file exists is not repeated."""
    torch.manual_seed(0)
    network, table = VolumeNet(), first_table()
    phases = zip(
        ("single", "solver"), (single_losses, solver_losses), steps, (0.03, 0.012), strict=True
    )
    for name, losses, count, rate in phases:
        if not (file := run / f"{name}.pt").exists():
            descend(losses(network, table), count, rate, network, table, file)
        saved = torch.load(file)
        network.load_state_dict(saved["network"])
        table.data = saved["table"]


def build(file: Path) -> None:
    """Write the model, and its table beside that for denoisers of images."""
    network, saved = VolumeNet(), torch.load(file)
    network.load_state_dict(saved["network"])
    sides = {0: "planes", 1: "rows", 2: "columns"}
    torch.onnx.export(
        network,
        (torch.rand(8, 12, 16), torch.ones(1), torch.zeros(5)),
        ROOT / "models" / "volume-net.onnx",
        input_names=["volume", "sigma", "traits"],
        output_names=["denoised"],
        dynamic_axes={"volume": sides, "denoised": sides},
        opset_version=17,
        dynamo=False,
    )
    store_table("volume-net", saved["table"].numpy())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a folder for the checkpoints")
    parser.add_argument("--steps", type=int, nargs=2, default=(6000, 750))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    arguments.run.mkdir(parents=True, exist_ok=True)
    train(arguments.run, arguments.steps)
    build(arguments.run / "solver.pt")


if __name__ == "__main__":
    main()
