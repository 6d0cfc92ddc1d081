"""Fitting `fast` schedules, and the denoiser inside them, by descent through the solver."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ered_onnx._physics.speckle import LOG_GAIN
from ered_onnx._solvers.schedule import FEATURE_PAIRS, TRAIT_CENTRE, TRAIT_SPREAD, Schedule
from ered_onnx._types import Array
from toolkit import unrolled
from toolkit.blur_cases import BLURRED, REDUCED, Family, draw_case, draw_image
from toolkit.optimiser import rate_fraction


@dataclass(frozen=True)
class Fit:
    """How the table under one key of a schedule is fitted."""

    calls: int
    #: None for speckle.
    family: Family | None


FITS = {
    "deblur/default": Fit(4, BLURRED),
    "deblur/draft": Fit(2, BLURRED),
    "sr/default": Fit(6, REDUCED),
    "sr/draft": Fit(3, REDUCED),
    "despeckle/default": Fit(4, None),
    "despeckle/draft": Fit(2, None),
}
_BF16_FROM = 6 / 255  # its rounding drowns in stronger noise than this
_MARGINS = 32  # added to the side with open borders
_RIM = 4  # left out of the loss: a crop's wrap-around edge is no part of any real image


def first_table(key: str) -> Array:
    """A start in the manner of DPIR: σ falls geometrically and the weight grows as 1/σ²."""
    calls, noise = FITS[key].calls, math.exp(TRAIT_CENTRE[0])
    table = np.zeros((calls, 5, len(FEATURE_PAIRS)))
    level, slope = table[..., 0], table[..., 1]  # the value at the central noise, and its trend
    if FITS[key].family is None:
        looks = (LOG_GAIN / noise) ** 2
        level[:, 0], slope[:, 0] = math.log(noise), 1
        level[:, 1], slope[:, 1] = math.log(1.2 * looks / noise**2), -3.6
        level[1:, 4] = 0.9
    else:
        first, last = (36, 7.5) if calls > 2 else (28, 11)
        level[:, 0] = np.log(np.geomspace(first, last, calls) / 255)
        slope[:, 0] = np.linspace(0.35, 0.7, calls)
        level[:, 1], slope[:, 1] = math.log(0.25) - 2 * level[:, 0], -1.5 * slope[:, 0]
        level[:, 2], slope[:, 2] = level[:, 1] - 2, slope[:, 1]
        level[0, 1:3], slope[0, 1:3] = (-2, 1.2), -0.3
        level[1:, 4] = np.linspace(0.3, 0.1, calls - 1)[::-1]
    slope *= TRAIT_SPREAD[0]
    return table


def with_white_noise(blurred: Array, noise: float, rng: np.random.Generator) -> tuple[Array, float]:
    return blurred + noise * rng.normal(size=blurred.shape), noise


class Trials:
    """Random problems, each restored by the unrolled solver and scored by its log error."""

    #: Of a problem with periodic borders. It is a multiple of every scale, and of 8.
    side = 72
    #: Added to the squared error, so that blank crops, whose errors are tiny, do not steer.
    floor = 1e-4

    def __init__(
        self,
        network: nn.Module,
        channels: int,
        sigma_max: float,
        photographs: Sequence[Array],
        radar: Sequence[Array],
        bf16: bool,
        periodic: bool = True,
    ) -> None:
        self._network, self._channels, self._sigma_max = network, channels, sigma_max
        self._photographs, self._radar, self._bf16 = photographs, radar, bf16
        self._periodic = periodic
        #: Makes a problem's clean C×H×H image.
        self.draw = draw_image
        #: From a blurred image and a noise level to an observation and the level to give.
        self.observe = with_white_noise

    def _denoise(self, image: Tensor, sigma: Tensor, flips: list[int]) -> Tensor:
        copies = self._channels // len(image) or 1
        level = sigma * math.sqrt(copies)
        batch = image.flip(flips).repeat(copies, 1, 1)
        batch = batch.reshape(-1, self._channels, *image.shape[1:])
        # As in the runtime, noise above the model's range is met by lowering the contrast.
        gain = (self._sigma_max / level).clamp(max=1)
        batch = (0.5 + (batch - 0.5) * gain).contiguous(memory_format=torch.channels_last)
        with torch.autocast("cpu", enabled=self._bf16 and level.item() > _BF16_FROM):
            result = self._network(batch, (level * gain).expand(len(batch)))
        result = 0.5 + (result.float() - 0.5) / gain
        return result.reshape(copies, *image.shape).mean(0).flip(flips)

    def loss(self, key: str, table: Tensor, rng: np.random.Generator) -> Tensor:
        def denoise(image: Tensor, sigma: Tensor) -> Tensor:
            return self._denoise(image, sigma, [axis for axis in (1, 2) if rng.random() < 0.5])

        family = FITS[key.replace("/best", "/default")].family
        if family is None:
            scene = self._radar[int(rng.integers(len(self._radar)))]
            top, left = (rng.integers(length - self.side) for length in scene.shape)
            crop = scene[None, top : top + self.side, left : left + self.side]
            clean, looks = torch.from_numpy(crop / np.median(scene)).float(), 120 ** rng.random()
            speckle = torch.from_numpy(rng.gamma(looks, 1 / looks, clean.shape)).float()
            observed = (clean**2 * speckle).log()
            result = (unrolled.restore_speckled(table, observed, looks, denoise) / 2).exp()
        else:
            result, clean = self._deconvolved(family, table, denoise, rng)
        error = (result - clean)[:, _RIM:-_RIM, _RIM:-_RIM] if self._periodic else result - clean
        return (error.square().mean() + self.floor).log()

    def _deconvolved(
        self,
        family: Family,
        table: Tensor,
        denoise: unrolled.TensorDenoise,
        rng: np.random.Generator,
    ) -> tuple[Tensor, Tensor]:
        """A result, and the truth. With open borders the frame is what the kernel leaves."""
        side = self.side if self._periodic else self.side + _MARGINS
        case = draw_case(family, self._photographs, side, rng, self.draw)
        rows, cols = (
            (side if self._periodic else side - taps + 1) // case.scale
            for taps in case.kernel.shape
        )
        blur = unrolled.convolution(case.kernel, (rows, cols), case.scale, self._periodic)
        clean = torch.from_numpy(case.clean)[:, : blur.shape[0], : blur.shape[1]]
        observed, noise = self.observe(blur.forward(clean).numpy(), case.noise, rng)
        result = unrolled.restore_linear(
            table, torch.tensor(observed).float(), blur, noise, denoise
        )
        return result, blur.frame(clean)


def fit(
    trials: Trials,
    start: Schedule,
    turns: Sequence[str],
    steps: int,
    rate: float,
    step_network: Callable[[float], None] | None,
    seed: int,
    watch: Callable[[int, Schedule], None],
) -> Schedule:
    """Each step tries one problem for each key in `turns`. `watch` sees the result so far."""
    rng = np.random.default_rng(seed)
    tables = {key: torch.tensor(start.tables[key]).float().requires_grad_() for key in turns}
    optimiser = torch.optim.Adam(tables.values(), betas=(0.9, 0.99))
    # σ and memory act more sharply than the three weights, so they move in smaller steps.
    reach = torch.tensor([0.5, 1, 1.5, 1.5, 0.3])[:, None]
    current = start
    for step in range(steps):
        for key in turns:
            trials.loss(key, tables[key], rng).backward()
        fraction = rate_fraction(step, steps)
        optimiser.param_groups[0]["lr"] = rate * fraction
        before = {key: table.detach().clone() for key, table in tables.items()}
        for table in tables.values():
            nn.utils.clip_grad_norm_(table, 1.0)
        optimiser.step()
        optimiser.zero_grad()
        with torch.no_grad():
            for key, table in tables.items():
                table.copy_(torch.lerp(before[key], table, reach))
        if step_network:
            step_network(fraction)
        current = Schedule(start.tables | {k: t.detach().numpy().copy() for k, t in tables.items()})
        watch(step + 1, current)
    return current
