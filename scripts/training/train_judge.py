"""Train the judge of PSFs and tone curves, and write models/psf-judge.onnx.

python scripts/training/train_judge.py --data DATA --cache FOLDER

The scenes are BSDS500's training photographs and drawn ones. Their trials are kept in the cache,
so that a later run only trains. Drawing takes about 10 minutes of one core, and training 20.
"""

import argparse
import io
import warnings
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._psf.judge import MOST_GAIN
from toolkit.judged_cases import HELD_OUT, IN_FOCUS, LEVELS, draw_trials
from toolkit.soap import Soap

_CHUNK, _BATCH = 200, 8  # scenes in a file, and in a step
_WIDTHS, _HIDDEN = (8, 20, 32, 32, 48, 48, 48, 48), 64
_STRIDES, _DILATIONS = (2, 2, 1, 2, 1, 1, 1), (1, 1, 1, 1, 1, 2, 1)
_KERNEL_NUMBERS = slice(5, 11)  # those that describe the noise and the kernel, and not the window
_RATE = 0.03
_GAINS = (-6, MOST_GAIN)  # in dB. Beyond these, the amount changes no decision
_WORTHWHILE = 0.5  # the gain that the odds are of
_DETAILED = 3  # the least detail of a sharp patch, over its noise
Trials = dict[str, Tensor]


class Judge(nn.Module):
    """A convolutional network with one answer for each cell of 8×8 pixels, and one for all."""

    def __init__(self, numbers: int) -> None:
        super().__init__()
        layers = zip(_WIDTHS, _WIDTHS[1:], _STRIDES, _DILATIONS, strict=False)
        self.conv = nn.ModuleList(nn.Conv2d(a, b, 3, s, d, d) for a, b, s, d in layers)
        self.norm = nn.ModuleList(map(nn.BatchNorm2d, _WIDTHS[1:]))
        self.kernel, self.attention = nn.Linear(6, _WIDTHS[4]), nn.Linear(_WIDTHS[-1], 1)
        self.local = nn.Sequential(nn.Linear(_WIDTHS[-1], 48), nn.ReLU(), nn.Linear(48, 6))
        sizes = (2 * _WIDTHS[-1] + numbers, _HIDDEN, _HIDDEN, 6)
        self.dense = nn.ModuleList(map(nn.Linear, sizes, sizes[1:]))

    def forward(self, planes: Tensor, judged: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        x = planes.permute(0, 3, 1, 2)
        for index, (conv, norm) in enumerate(zip(self.conv, self.norm, strict=True)):
            y = norm(conv(x))
            if index == 3:
                y = y + self.kernel(numbers[:, _KERNEL_NUMBERS])[..., None, None]
            x = x + y.relu() if _STRIDES[index] == 1 else y.relu()
        cells, judged = x.permute(0, 2, 3, 1), judged[..., None]
        weights = (judged, judged * self.attention(cells).clamp(-8, 8).exp())
        x = torch.cat([*((cells * w).sum((1, 2)) / w.sum((1, 2)) for w in weights), numbers], 1)
        for dense in self.dense[:-1]:
            x = dense(x).relu()
        return self.dense[-1](x), self.local(cells)


def exported(model: Judge, numbers: int) -> bytes:
    """Return the model as an ONNX file, for any number of trials of any size."""
    inputs = (torch.zeros(2, 40, 48, 8), torch.ones(2, 5, 6), torch.zeros(2, numbers))
    cells, written = {0: "trials", 1: "rows", 2: "columns"}, io.BytesIO()
    axes = {"planes": {0: "trials", 1: "height", 2: "width"}, "judged": cells, "cells": cells}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            model.eval(),
            inputs,
            written,  # type: ignore[arg-type]
            input_names=["planes", "judged", "numbers"],
            output_names=["whole", "cells"],
            dynamic_axes=axes | {name: {0: "trials"} for name in ("numbers", "whole")},
            opset_version=17,
            dynamo=False,
        )
    graph = onnx.load_from_string(written.getvalue())
    graph.ir_version = 8
    onnx.helper.set_model_props(graph, {"ered_onnx.judge.format_version": "1"})
    onnx.checker.check_model(graph)
    return bytes(graph.SerializeToString())


def load_trials(data: Path, cache: Path, scenes: int) -> Trials:
    """Read each scene's trials from the cache, and draw those that it lacks."""
    photographs, trials = sorted((data / "bsds400").glob("*.jpg")), {}
    cache.mkdir(parents=True, exist_ok=True)
    for first in range(0, scenes, _CHUNK):
        if not (path := cache / f"{first}.npz").exists():
            drawn = [draw_trials(n, photographs) for n in range(first, first + _CHUNK)]
            stacked = {name: np.stack([t[name] for t in drawn]) for name in drawn[0]}
            np.savez(path, allow_pickle=False, **stacked)
        for name, values in np.load(path).items():
            if name not in trials:
                trials[name] = np.empty((scenes, *values.shape[1:]), values.dtype)
            trials[name][first : first + _CHUNK] = values
    return {name: torch.from_numpy(values) for name, values in trials.items()}


def _batch(trials: Trials, chosen: Tensor, turn: int) -> Trials:
    """Take these scenes, flipped and transposed by the three bits of `turn`."""
    batch = {name: values[chosen] for name, values in trials.items()}
    batch["judged"] = batch["judged"][:, None]
    for name in ("planes", "judged", "after", "misfit", "scene"):
        x = batch[name].flip([axis + 1 for axis in (1, 2) if turn & axis])
        batch[name] = (x.transpose(2, 3) if turn & 4 else x).contiguous()
    return batch


def _gain(before: Tensor, after: Tensor) -> Tensor:
    return (10 * (before / after).log10()).clamp(*_GAINS)


def _nearby(cells: Tensor) -> Tensor:
    """Average each cell with its neighbours, which count for less."""
    return cells / 3 + 2 / 3 * functional.avg_pool2d(cells, 3, 1, 1, count_include_pad=False)


def _off(found: Tensor, true: Tensor) -> Tensor:
    return functional.smooth_l1_loss(found, true.expand_as(found), beta=0.3, reduction="none")


def _gain_off(found: Tensor, gain: Tensor) -> Tensor:
    """Score gains, and again their differences within a scene, which choose the kernel."""
    error = found - gain / 3
    return _off(error, torch.zeros(())) + _off(error, error.mean(1, keepdim=True))


def _odds_off(found: Tensor, true: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(
        found, true.expand_as(found), reduction="none"
    )


def _outcome(model: Judge, batch: Trials) -> tuple[Tensor, Trials]:
    """Return the loss, and the answers beside the truths. The axes are scenes, trials and cells."""
    judged, after, misfit = batch["judged"], batch["after"], batch["misfit"]
    before, best, radius, detail = batch["scene"].split(1, 1)
    curved, lens, shaken = batch["kind"].split(1, 1)
    inputs = (batch["planes"].float() / LEVELS, judged.expand_as(after), batch["numbers"])
    answers = model(*(x.flatten(0, 1) for x in inputs))
    whole, cells = (x.unflatten(0, after.shape[:2]).unbind(-1) for x in answers)

    def mean(x: Tensor) -> Tensor:
        return (x * judged).sum((2, 3)) / judged.sum((2, 3))

    gain, sharp = _gain(mean(before), mean(after)), radius < IN_FOCUS
    possible = _gain(mean(before), mean(torch.where(sharp, torch.minimum(before, best), best)))
    shortfall = (possible - gain).clamp(0, 6)
    # A curve counts as much as it changes, and only where the kernel would be used.
    matters = (255 * batch["effect"] / 3).clamp(0, 1.5) * (gain / 2).clamp(0.05, 1)
    loss = (
        _gain_off(whole[0], gain)
        + _odds_off(whole[1], (2 * (gain - _WORTHWHILE)).sigmoid())
        + 2 * matters * _odds_off(whole[2], curved)
        + 0.5 * _off(whole[3], (255 * mean(misfit).sqrt()).log())
        + 0.5 * _off(whole[4], shortfall / 3)
        + 0.5 * _odds_off(whole[5], lens) * (lens + shaken)
    )
    stake, seen = _nearby(before), (detail / _DETAILED).clamp(0.2, 1)
    local = (
        _gain_off(cells[0], _gain(stake, _nearby(after)))
        + 0.5 * _off(cells[1], (255 * stake.sqrt()).log())
        + 0.3 * _off(cells[2], (255 * _nearby(misfit).sqrt()).log())
        + 2 * _odds_off(cells[3], 1.0 * (sharp & (detail > _DETAILED)))
        + seen * _off(cells[4], (1 + radius).log())
        + matters[..., None, None] * _odds_off(cells[5], curved[..., None, None])
    )
    found = {"gain": gain, "shortfall": shortfall, "whole": torch.stack(whole).detach()}
    return (loss + mean(local)).mean(), found


@torch.no_grad()
def _report(model: Judge, batch: Trials) -> str:
    loss, found = _outcome(model, batch)
    gain, (expected, odds, curve, _, shortfall, round_) = found["gain"], found["whole"]
    curved, lens, shaken = (x > 0 for x in batch["kind"].split(1, 1))
    lost = gain.amax(1, keepdim=True) - gain.gather(1, expected.argmax(1, keepdim=True))
    matters = (batch["effect"] > 2 / 255) & (gain > 2)
    return (
        f"loss {loss:.3f}; gain off {(3 * expected - gain).abs().mean():.2f} dB, shortfall "
        f"{(3 * shortfall - found['shortfall']).abs().mean():.2f}; the choice loses "
        f"{lost[lens].mean():.2f} of a lens and {lost[shaken].mean():.2f} of a shake; "
        f"{((odds > 0) & (gain < -0.3)).float().mean():.1%} do harm and "
        f"{((odds < 0) & (gain > 2)).float().mean():.1%} are wasted; curve right in "
        f"{((curve > 0) == curved)[matters].float().mean():.1%}, and kind of blur in "
        f"{((round_ > 0) == lens)[(lens | shaken)[:, 0]].float().mean():.1%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--scenes", type=int, default=6400, help=f"a multiple of {_CHUNK}")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--output", type=Path, default="models/psf-judge.onnx")
    arguments = parser.parse_args()
    trials = load_trials(arguments.data, arguments.cache, arguments.scenes)
    torch.manual_seed(0)
    held, numbers = torch.arange(arguments.scenes) % HELD_OUT == 0, trials["numbers"].shape[2]
    training, check = (~held).nonzero()[:, 0], _batch(trials, held, 0)
    model, steps = Judge(numbers), len(training) // _BATCH
    soap = Soap([x for x in model.modules() if isinstance(x, nn.Conv2d | nn.Linear)])
    adam, total = torch.optim.Adam(model.norm.parameters(), 2e-3), arguments.epochs * steps
    for epoch in range(arguments.epochs):
        model.train()
        order = training[torch.randperm(len(training))]
        for step, chosen in enumerate(order[: steps * _BATCH].view(steps, -1)):
            model.zero_grad()
            _outcome(model, _batch(trials, chosen, step))[0].backward()
            nn.utils.clip_grad_norm_(model.parameters(), 2)
            count = epoch * steps + step + 1
            soap.step(_RATE * min(count / 60, 1 - count / total), count)
            adam.step()
        print(f"epoch {epoch + 1}: {_report(model.eval(), check)}", flush=True)
        write_bytes(arguments.output, exported(model, numbers))


if __name__ == "__main__":
    main()
