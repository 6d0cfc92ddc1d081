"""Train the judge of PSFs and tone curves, and write ered_onnx/_psf/judge.npz.

python scripts/training/train_judge.py --data DATA --cache FOLDER

The scenes are BSDS500's training photographs and drawn ones. Their trials are kept in the cache,
so that a later run only trains. Each half takes about six minutes on one core.
"""

import argparse
import copy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_eval

from ered_onnx._psf.judge import STRIDES, WEIGHTS
from ered_onnx._psf.trial import flaws
from ered_onnx._types import Array
from toolkit.judged_cases import CELL, LEVELS, draw_trials
from toolkit.soap import Soap

_CHUNK, _BATCH, _HELD_OUT = 200, 32, 13  # scenes in a file; trials; one scene in this many
_WIDTHS, _HIDDEN = (8, 20, 32, 32, 48, 48), 64
_RATE = 0.04
_GAINS = (-6, 12)  # in dB. Beyond these, the amount changes no decision
_WORTHWHILE = 0.5  # the gain that the odds are of
Trials = dict[str, Tensor]


class Judge(nn.Module):
    """As `ered_onnx._psf.judge` runs it, with a head for each cell's errors that only trains."""

    def __init__(self, numbers: int) -> None:
        super().__init__()
        layers = zip(_WIDTHS, _WIDTHS[1:], STRIDES, strict=False)
        self.conv = nn.ModuleList(nn.Conv2d(a, b, 3, stride, 1) for a, b, stride in layers)
        self.norm = nn.ModuleList(map(nn.BatchNorm2d, _WIDTHS[1:]))
        self.attention, self.local = nn.Linear(_WIDTHS[-1], 1), nn.Linear(_WIDTHS[-1], 3)
        sizes = (2 * _WIDTHS[-1] + numbers, _HIDDEN, _HIDDEN, 4)
        self.dense = nn.ModuleList(map(nn.Linear, sizes, sizes[1:]))

    def forward(self, planes: Tensor, judged: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        x = planes.permute(0, 3, 1, 2)
        for conv, norm in zip(self.conv, self.norm, strict=True):
            y = norm(conv(x)).relu()
            x = x + y if y.shape == x.shape else y
        cells, judged = x.permute(0, 2, 3, 1), judged[..., None]
        weights = (judged, judged * self.attention(cells).clamp(-8, 8).exp())
        x = torch.cat([*((cells * w).sum((1, 2)) / w.sum((1, 2)) for w in weights), numbers], 1)
        for dense in self.dense[:-1]:
            x = dense(x).relu()
        return self.dense[-1](x), self.local(cells)

    def weights(self) -> dict[str, Array]:
        """For the runtime: each normalisation is folded into its convolution."""
        final = copy.deepcopy(self).eval()
        fused = map(fuse_conv_bn_eval, final.conv, final.norm)  # type: ignore[arg-type]
        final.conv = nn.ModuleList(fused)
        del final.norm, final.local
        return {name: values.numpy() for name, values in final.state_dict().items()}


def load_trials(data: Path, cache: Path, scenes: int) -> Trials:
    photographs, parts = sorted((data / "bsds400").glob("*.jpg")), []
    cache.mkdir(parents=True, exist_ok=True)
    for first in range(0, scenes, _CHUNK):
        if not (path := cache / f"{first}.npz").exists():
            drawn = [t for n in range(first, first + _CHUNK) for t in draw_trials(n, photographs)]
            stacked = {name: np.stack([t[name] for t in drawn]) for name in drawn[0]}
            np.savez(path, allow_pickle=False, **stacked)
        parts.append(np.load(path))
    trials = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    planes = (x / np.float32(LEVELS) for x in trials["planes"])
    judged = (x.repeat(CELL, 0).repeat(CELL, 1) for x in trials["judged"])
    trials["numbers"] = np.hstack([trials["numbers"], list(map(flaws, planes, judged))])
    return {name: torch.from_numpy(values) for name, values in trials.items()}


def _batch(trials: Trials, chosen: Tensor, turn: int) -> Trials:
    """Flipped and transposed by the three bits of `turn`."""
    batch = {name: values[chosen] for name, values in trials.items()}
    batch["errors"] = batch["errors"].permute(0, 2, 3, 1)
    for name in ("planes", "judged", "errors"):
        x = batch[name].flip([axis for axis in (1, 2) if turn & axis])
        batch[name] = (x.transpose(1, 2) if turn & 4 else x).contiguous()
    return batch


def _outcome(model: Judge, batch: Trials) -> tuple[Tensor, Tensor, Tensor]:
    """The loss, the verdicts, and the true gains."""
    judged, errors = batch["judged"], batch["errors"]
    verdict, local = model(batch["planes"].float() / LEVELS, judged, batch["numbers"])
    before, after, misfit = (errors * judged[..., None]).sum((1, 2)).T / judged.sum((1, 2))
    gain, (curved, effect) = (10 * (before / after).log10()).clamp(*_GAINS), batch["curve"].T
    logs = functional.avg_pool2d(errors.permute(0, 3, 1, 2), 3, 1, 1, count_include_pad=False).log()
    cells = torch.stack([(logs[:, 0] - logs[:, 1]).clamp(-2, 3), logs[:, 1] / 2 + 4], -1)
    # A curve counts as much as it changes, and only where the kernel would be used.
    matters = (255 * effect / 3).clamp(0, 1.5) * (gain / 2).clamp(0.05, 1)
    odds = functional.binary_cross_entropy_with_logits
    loss = (
        functional.smooth_l1_loss(verdict[:, 0], gain / 3, beta=0.3)
        + odds(verdict[:, 1], (2 * (gain - _WORTHWHILE)).sigmoid())
        + 2 * odds(verdict[:, 2], curved, matters)
        + 0.5 * functional.smooth_l1_loss(verdict[:, 3], (255 * misfit.sqrt()).log(), beta=0.3)
        + ((local[..., :2] - cells).abs().sum(-1) * judged).mean() / 2
        + odds(local[..., 2], curved[:, None, None].expand_as(judged), matters[:, None, None])
    )
    return loss, verdict.detach(), gain


@torch.no_grad()
def _report(model: Judge, batch: Trials) -> str:
    loss, verdict, gain = _outcome(model, batch)
    (curved, effect), (_, true, fitted) = batch["curve"].T, batch["source"].T > 0
    error, used = (3 * verdict[:, 0] - gain).abs(), verdict[:, 1] > 0
    right, matters = ((verdict[:, 2] > 0) == (curved > 0)).float(), effect > 2 / 255
    return (
        f"loss {loss:.3f}; gain off {error.mean():.2f} dB, {error[fitted].mean():.2f} if fitted; "
        f"of the fitted, {(used & (gain < -0.3))[fitted].float().mean():.1%} do harm and "
        f"{(~used & (gain > 2))[fitted].float().mean():.1%} are wasted; curve right in "
        f"{right[matters & true].mean():.1%}, {right[matters & ~true & (gain > 2)].mean():.1%} "
        "with an inexact kernel"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--scenes", type=int, default=4400)
    parser.add_argument("--epochs", type=int, default=8)
    arguments = parser.parse_args()
    trials = load_trials(arguments.data, arguments.cache, arguments.scenes)
    torch.manual_seed(0)
    held = trials["source"][:, 0] % _HELD_OUT == 0
    training, check = (~held).nonzero()[:, 0], _batch(trials, held, 0)
    model, steps = Judge(trials["numbers"].shape[1]), len(training) // _BATCH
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
        halved = {name: x.astype(np.float16) for name, x in model.weights().items()}
        np.savez(WEIGHTS, allow_pickle=False, **halved)


if __name__ == "__main__":
    main()
