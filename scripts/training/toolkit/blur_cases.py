"""Random deblurring and super-resolution problems, for fitting schedules and denoisers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ered_onnx._physics import kernels
from ered_onnx._types import Array


@dataclass(frozen=True)
class Case:
    clean: Array  # C×H×H in [0, 1]
    kernel: Array
    scale: int
    noise: float


@dataclass(frozen=True)
class Family:
    """What the cases of one schedule are drawn from."""

    scales: tuple[int, ...]
    #: The noise levels that cameras really give.
    usual_noise: tuple[float, float]


BLURRED, REDUCED = Family((1,), (1.5, 13)), Family((2, 2, 3, 4), (0.5, 4))


def shake(extent: float, rng: np.random.Generator) -> Array:
    """A PSF of camera shake: a random path, slightly blurred."""
    path = kernels.hand_path(extent, rng)
    return cv2.GaussianBlur(np.pad(kernels.trace(*path), 2), (5, 5), rng.uniform(0.2, 0.65))


def draw_kernel(scale: int, rng: np.random.Generator) -> Array:
    kind, angle = rng.random(), rng.uniform(0, 180)
    if scale > 1 and kind < 0.3:
        return kernels.bicubic(scale)
    if kind < (0.88 if scale > 1 else 0.2):
        width = rng.uniform(0.5, 3.2)
        kernel = kernels.gaussian(width, width * min(1, rng.uniform(0.4, 1.6)), angle)
    elif kind < 0.32:
        kernel = kernels.disk(rng.uniform(1, 8))
    elif kind < 0.37:
        kernel = kernels.box(int(rng.integers(2, 12)))
    elif kind < 0.47:
        kernel = kernels.line(rng.uniform(3, 31), angle)
    else:
        kernel = shake(rng.uniform(5, 28), rng)
    return kernels.normalised(kernel)


def _drawing(side: int, rng: np.random.Generator) -> Array:
    """Flat shapes and lettering, of which the photographs have too little."""
    size = 2 * side
    canvas = np.full((size, size, 3), rng.integers(0, 256, 3), np.uint8)
    for _ in range(rng.integers(4, 16)):
        colour = np.clip(rng.uniform(-40, 295) + rng.normal(0, 45, 3), 0, 255).tolist()
        x, y = rng.integers(-size // 4, size, 2).tolist()
        if rng.random() < 0.4:
            text = "".join(map(chr, rng.integers(48, 123, 10)))
            font, height, stroke = (
                int(rng.integers(4)),
                rng.uniform(0.7, 2),
                int(rng.integers(1, 4)),
            )
            cv2.putText(canvas, text, (x, y), font, height, colour, stroke, cv2.LINE_AA)
        else:
            axes = rng.integers(2, side, 2).tolist()
            cv2.ellipse(canvas, (x, y), axes, rng.uniform(0, 180), 0, 360, colour, -1, cv2.LINE_AA)
    return cv2.resize(canvas, (side, side), interpolation=cv2.INTER_AREA).astype(np.float32) / 255


def draw_image(photographs: Sequence[Array], side: int, rng: np.random.Generator) -> Array:
    """A C×H×H crop, turned, zoomed and recoloured so that twenty images go a long way."""
    if rng.random() < 0.07:
        crop = _drawing(side, rng)
    else:
        image = photographs[int(rng.integers(len(photographs)))]
        zoom = 1.0 if rng.random() < 0.6 else rng.uniform(0.55, 1.9)
        size = min(round(side * zoom), *image.shape[:2])
        top, left = (rng.integers(length - size + 1) for length in image.shape[:2])
        crop = image[top : top + size, left : left + size]
        how = cv2.INTER_AREA if zoom > 1 else cv2.INTER_CUBIC
        crop = cv2.resize(crop, (side, side), interpolation=how)
    crop = np.rot90(crop[:: rng.choice([-1, 1])], int(rng.integers(4)))
    if rng.random() < 0.5:
        grey = crop.mean(2, keepdims=True)
        crop = grey + (crop - grey)[..., rng.permutation(3)] * rng.uniform(0.7, 1.8)
        crop = crop * rng.uniform(0.6, 1.2) + rng.uniform(-0.1, 0.2)
    if rng.random() < 0.15:
        crop = crop.mean(2, keepdims=True)
    return np.ascontiguousarray(crop.clip(0, 1).transpose(2, 0, 1), np.float32)


def draw_case(
    family: Family,
    photographs: Sequence[Array],
    side: int,
    rng: np.random.Generator,
    draw: Callable[[Sequence[Array], int, np.random.Generator], Array] = draw_image,
) -> Case:
    scale = int(rng.choice(family.scales))
    # Every level from 0.4 to 60, with more of the usual ones.
    low, high = family.usual_noise if rng.random() < 0.35 else (0.4, 60)
    noise = low * (high / low) ** rng.random() / 255
    return Case(draw(photographs, side, rng), draw_kernel(scale, rng), scale, noise)
