"""What PhotoNet is trained on and judged by: denoising, and restoring inside the solver."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ered_onnx._types import Array
from toolkit import scenes
from toolkit.fitting import Trials

BatchDenoise = Callable[[Tensor, Tensor], Tensor]
Example = tuple[Array, Array, float]  # clean, noisy, σ
SOLVER_SIDE = 112


class AnySize(nn.Module):
    """Pads to even sides and crops again, as the exported graph does."""

    def __init__(self, network: BatchDenoise) -> None:
        super().__init__()
        self.network = network

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        rows, cols = image.shape[2:]
        padded = functional.pad(image, (0, cols % 2, 0, rows % 2), "replicate")
        return self.network(padded, sigma)[..., :rows, :cols]


def batched(examples: Sequence[Example]) -> tuple[Tensor, Tensor, Tensor]:
    clean, noisy, sigma = (
        torch.from_numpy(np.array(column, np.float32)) for column in zip(*examples, strict=True)
    )
    return clean.permute(0, 3, 1, 2), noisy.permute(0, 3, 1, 2), sigma


def _squared(error: Tensor) -> Tensor:
    return error.square().mean((1, 2, 3))


def squared_errors(network: BatchDenoise, examples: Sequence[Example]) -> Tensor:
    clean, noisy, sigma = batched(examples)
    return _squared(network(noisy, sigma) - clean)


def denoising_loss(
    network: BatchDenoise, examples: Sequence[Example], teacher: BatchDenoise, taught: Tensor
) -> Tensor:
    """The `taught` examples aim mostly at the teacher's result, which carries what it learnt
    from far more photographs than we have, and is a less noisy target than the truth.

    The gradient is that of the log error, so every noise level counts. The floor, a quarter of a
    photograph's usual error, keeps blank crops from steering.
    """
    clean, noisy, sigma = batched(examples)
    result, target = network(noisy, sigma), clean.clone()
    if taught.any():
        with torch.no_grad():
            target[taught] = clean[taught].lerp(teacher(noisy[taught], sigma[taught]), 0.8)
    usual = _squared(result.detach() - clean) + 1e-5 + 3e-6 * (255 * sigma) ** 1.25
    return (_squared(result - target) / usual).mean()


def _unchanged(photographs: Sequence[Array], side: int, rng: np.random.Generator) -> Array:
    """No augmentation: the scene has already been recoloured and resized."""
    planes = photographs[0][:side, :side].transpose(2, 0, 1)
    grey = rng.random() < 0.15
    return np.ascontiguousarray(planes.mean(0, keepdims=True) if grey else planes, np.float32)


def solver_loss(
    network: BatchDenoise,
    scene: Array,
    key: str,
    table: Tensor,
    rng: np.random.Generator,
    periodic: bool = False,
    photographed: bool = False,
) -> Tensor:
    """The log error of one random problem."""
    trials = Trials(AnySize(network), 3, scenes.SIGMA_MAX / 255, [scene], [], False, periodic)
    trials.draw = _unchanged
    if photographed:
        # The network must cope. The schedule stays the one for a noise level that is true.
        trials.observe, table = scenes.as_photographed, table.detach()
    trials.side = 96 if periodic else 80
    trials.floor = 4e-5 if torch.is_grad_enabled() else trials.floor
    return trials.loss(key, table, rng)


def _centre(image: Array) -> Array:
    top, left = (max(length - SOLVER_SIDE, 0) // 2 for length in image.shape[:2])
    return image[top : top + SOLVER_SIDE, left : left + SOLVER_SIDE].astype(np.float32) / 255


@torch.no_grad()
def validate(
    network: BatchDenoise, held_out: Sequence[Array], tables: Mapping[str, Tensor]
) -> dict[str, float]:
    """Mean PSNR on the same crops, noise and problems every time."""
    rng, crops = np.random.default_rng(0), [_centre(image) for image in held_out]
    sets = {
        f"{'grey' if grey else 'colour'} {level}": [
            scenes.with_white_noise(crop, level / 255, grey, rng) for crop in crops
        ]
        for level, grey in ((1, False), (5, False), (15, False), (50, False), (25, True))
    }
    sets["camera"] = [scenes.with_camera_noise(crop, rng) for crop in crops]
    drawn = [scenes.draw_graphic(SOLVER_SIDE, rng) for _ in crops]
    sets["graphics 10"] = [scenes.with_white_noise(g, 10 / 255, False, rng) for g in drawn]
    logs = {name: squared_errors(network, examples).log() for name, examples in sets.items()}
    for task in ("deblur", "sr"):
        key = f"{task}/best" if f"{task}/best" in tables else f"{task}/default"
        generators = map(np.random.default_rng, range(len(crops)))
        logs[key] = torch.stack(
            [
                solver_loss(network, crop, key, tables[key], rng, periodic=True)
                for crop, rng in zip(crops, generators, strict=True)
            ]
        )
    return {name: float(-10 * values.mean().item() / np.log(10)) for name, values in logs.items()}
