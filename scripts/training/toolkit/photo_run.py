"""A run of PhotoNet's training: all its state, and one step.

The rate is constant, so a run can go on for any time, and an average of the weights shows where
it stands. A run ends with a decay to zero.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from ered_onnx._files.disk.atomic import replacing
from ered_onnx._solvers import schedule
from ered_onnx._types import Array
from ered_onnx.errors import InputError
from ered_onnx.export._architectures.ffdnet import FFDNet, folded
from toolkit import photo_losses, pruning, scenes
from toolkit.mixed import Mixed, convolutions
from toolkit.soap import Soap

CHECKPOINT = "checkpoint.pt"
_FORMAT_VERSION = 2
_WARM_UP, _WEAK_EVERY = 60, 5
_TABLE_RATE = 4e-3
_SIDE, _WEAK_NOISE = 56, 4.0


@dataclass(frozen=True)
class Recipe:
    #: Between the layers. Multiples of 16 suit ONNX Runtime's kernels.
    widths: tuple[int, ...]
    #: The schedules that the solver's problems take in turn, each with its number of calls.
    turns: tuple[tuple[str, int], ...]
    #: Of a step, as a share of the size of a layer's weights.
    rate: float
    #: How many a step denoises, and whether FFDNet's results are their targets.
    crops: int
    taught: bool
    seed: int = 0
    #: The steps at which the rate starts to fall, and reaches zero.
    decay: tuple[int, int] | None = None

    def fraction(self, step: int) -> float:
        """The share of the full learning rate at this step."""
        falling = (self.decay[1] - step) / (self.decay[1] - self.decay[0]) if self.decay else 1
        return min((step + 1) / _WARM_UP, 1, falling)


_DEBLUR, _SR = ("deblur/default", 3), ("sr/default", 6)
RECIPES = {
    "small": Recipe(
        widths=(80, 64, *[80] * 8, 64),
        turns=(_DEBLUR, _SR, _DEBLUR, ("deblur/draft", 2), _DEBLUR, _DEBLUR, _SR),
        rate=9e-4,
        crops=6,
        taught=True,
    ),
    "large": Recipe(
        widths=(96,) * 13,
        turns=(("deblur/best", 6), ("sr/best", 6)),
        rate=8e-4,
        crops=8,
        taught=False,
    ),
}


def save(content: object, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def _first_table(key: str, calls: int) -> Tensor:
    task, quality = key.split("/")
    return torch.tensor(schedule.load().table(task, quality, calls)).float().requires_grad_()


class Run:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.step = recipe, 0
        torch.manual_seed(recipe.seed)
        self.network, self.teacher = FFDNet(widths=recipe.widths), FFDNet()
        for network in (self.network, self.teacher):
            network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        #: The solver's schedules, which are fitted along with the network.
        self.tables = {key: _first_table(key, calls) for key, calls in recipe.turns}
        self._soap = Soap(convolutions(self.network))
        self._usual = torch.zeros(())  # the norm of a gradient
        self._adam = torch.optim.Adam(self.tables.values(), betas=(0.9, 0.99))

    @torch.no_grad()
    def inherit(
        self, published: Mapping[str, Tensor], photographs: Sequence[Array], crops: int = 160
    ) -> None:
        """Start from FFDNet's weights: pruned to narrower layers, or with more that do nothing."""
        self.teacher.load_state_dict(published)
        rng, layers = np.random.default_rng(self.recipe.seed), convolutions(self.network)
        draw = partial(scenes.draw_noisy, photographs, 48, (1, scenes.SIGMA_MAX))
        examples = [draw(rng) for _ in range(crops)]
        _, noisy, sigma = photo_losses.batched(examples)
        planes, source = folded(noisy, sigma), convolutions(self.teacher)
        parts: list[tuple[Tensor, ...]]
        if added := len(layers) - len(source):
            parts = [tuple(layer.parameters()) for layer in source]
            identity = nn.init.dirac_(torch.empty_like(layers[1].weight)), torch.zeros(())
            for number in range(added):
                parts.insert(5 + 3 * number, identity)
        else:
            parts = [*pruning.pruned(source, self.recipe.widths, planes, (sigma + 4 / 255).rsqrt())]
        for layer, given in zip(layers, parts, strict=True):
            for part, values in zip(layer.parameters(), given, strict=True):
                part.copy_(values)
        pruning.balance(layers, planes)
        self.average.load_state_dict(self.network.state_dict())

    def fitted(self) -> schedule.Schedule:
        return schedule.Schedule({key: t.detach().numpy() for key, t in self.tables.items()})

    def _tensors(self) -> list[Tensor]:
        networks = nn.ModuleList([self.network, self.average, self.teacher])
        return [*networks.parameters(), *self.tables.values(), *self._soap.state(), self._usual]

    def save(self, path: Path) -> None:
        state = {
            "format_version": _FORMAT_VERSION,
            "recipe": asdict(self.recipe),
            "step": self.step,
            "tensors": [tensor.detach() for tensor in self._tensors()],
            "adam": self._adam.state_dict(),
        }
        save(state, path)

    @classmethod
    def load(cls, path: Path) -> Self:
        state = torch.load(path, weights_only=True)
        if state.get("format_version") != _FORMAT_VERSION:
            raise InputError(f"{path} is not a training checkpoint of version {_FORMAT_VERSION}")
        run = cls(Recipe(**state["recipe"]))
        run.step = state["step"]
        for tensor, saved in zip(run._tensors(), state["tensors"], strict=True):
            tensor.detach().copy_(saved)
        run._adam.load_state_dict(state["adam"])
        return run

    def _backward(self, photographs: Sequence[Array], bf16: bool) -> None:
        # Each step seeds its own generator, so there is no random state to save.
        recipe, rng = self.recipe, np.random.default_rng([self.recipe.seed, self.step])
        weak = self.step % _WEAK_EVERY == _WEAK_EVERY - 1
        levels = (0.5, 2 * _WEAK_NOISE) if weak else (_WEAK_NOISE, scenes.SIGMA_MAX)
        examples = [scenes.draw_noisy(photographs, _SIDE, levels, rng) for _ in range(recipe.crops)]
        taught = torch.full([recipe.crops], recipe.taught)
        if rng.random() < 0.25:
            scene = scenes.draw_scene(photographs, _SIDE, rng)
            examples[0], taught[0] = scenes.with_camera_noise(scene, rng), False
        network = Mixed(self.network) if bf16 else self.network
        loss = photo_losses.denoising_loss(network, examples, self.teacher, taught)
        # Training only inside the solver spoils a network as a denoiser, so the two are mixed.
        if not weak:
            key, _ = recipe.turns[self.step % len(recipe.turns)]
            scene = scenes.draw_scene(photographs, photo_losses.SOLVER_SIDE, rng, 0.04)
            # An open problem costs twice as much, and much of it is margin.
            kind = {"periodic": rng.random() < 0.75, "photographed": rng.random() < 0.1}
            loss += photo_losses.solver_loss(network, scene, key, self.tables[key], rng, **kind)
        (loss / 2).backward()

    def advance(self, photographs: Sequence[Array], bf16: bool) -> None:
        self._backward(photographs, bf16)
        # A gradient that is not finite raises here, before it can reach a checkpoint.
        nn.utils.clip_grad_norm_(self.tables.values(), 0.3, error_if_nonfinite=True)
        # A rare problem has a hundred times the usual gradient.
        most = 1.5 * float(self._usual) if self.step else math.inf
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), most, error_if_nonfinite=True)
        self._usual.lerp_(norm.clamp(max=most / 0.75), 0.03 if self.step else 1)
        fraction = self.recipe.fraction(self.step)
        self._adam.param_groups[0]["lr"] = _TABLE_RATE * fraction
        self._adam.step()
        self._soap.step(self.recipe.rate * fraction, self.step + 1)
        self._adam.zero_grad()
        self.network.zero_grad()
        self.step += 1
        share = max(10 / (self.step + 9), 3e-3)
        for mean, weight in zip(self.average.parameters(), self.network.parameters(), strict=True):
            mean.lerp_(weight.detach(), share)
