"""Random problems whose scenes are as soft as a camera's own pixels, made from reduced ones."""

from collections.abc import Sequence

import cv2
import numpy as np

from ered_onnx._physics import kernels
from ered_onnx._types import Array
from toolkit.blur_cases import Case, draw_kernel

_WIDEST_KERNEL = 35


def softened(photograph: Array, side: int, zoom: float, rng: np.random.Generator) -> Array:
    """Enlarge a random crop of an 8-bit photograph to H×H×3, with a lens's blur and some grain."""
    size = min(round(side / zoom), *photograph.shape[:2])
    top, left = (rng.integers(length - size + 1) for length in photograph.shape[:2])
    crop = photograph[top : top + size, left : left + size].astype(np.float32) / 255
    crop = cv2.resize(crop, (side, side), interpolation=cv2.INTER_LANCZOS4)
    if zoom > 1 and rng.random() < 0.5:
        crop = cv2.GaussianBlur(crop, (0, 0), rng.uniform(0.4, 1))
    # Even the mean of many shots has texture at the scale of its pixels.
    grain = cv2.GaussianBlur(rng.standard_normal((side, side), np.float32), (0, 0), 0.6)
    return (crop + rng.uniform(0, 2 / 255) * grain[..., None]).clip(0, 1).astype(np.float32)


def draw_soft_cases(
    task: str,
    photographs: Sequence[Array],
    frame: int,
    rng: np.random.Generator,
    zooms: tuple[float, float],
    count: int = 1,
) -> list[Case]:
    """Draw `count` scenes with one softness, kernel and noise. Each has room for a frame of this
    side and the kernel's reach."""
    scale = 1 if task == "deblur" else int(rng.choice((2, 2, 4)))
    kernel = np.ones((_WIDEST_KERNEL + 1,) * 2)
    while max(kernel.shape) > _WIDEST_KERNEL:
        kernel = draw_kernel(scale, rng)
    if scale > 1 and rng.random() < 0.5:  # as a sensor's larger pixels would see the scene
        kernel = kernels.normalised(np.pad(np.ones((scale, scale)), (0, scale - 1)))
    usual = (1.2, 8) if scale == 1 else (0.6, 3)
    low, high = usual if rng.random() < 0.7 else (0.5, 30)
    zoom = zooms[0] * (zooms[1] / zooms[0]) ** rng.random()
    noise, grey, cases = low * (high / low) ** rng.random() / 255, rng.random() < 0.12, []
    for number in rng.integers(len(photographs), size=count):
        scene = softened(photographs[number], frame + _WIDEST_KERNEL, zoom, rng)
        scene = scene.mean(2, keepdims=True) if grey else scene
        cases.append(Case(np.ascontiguousarray(scene.transpose(2, 0, 1)), kernel, scale, noise))
    return cases
