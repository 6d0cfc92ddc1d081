"""Scenes with no noise, white noise or a camera's, for fitting the estimator of noise."""

import io
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from ered_onnx._measures.sample import SIDE, draw_sample
from ered_onnx._physics import kernels
from ered_onnx._physics.sensor import Sensor, add_camera_noise
from ered_onnx._types import Array

Random = np.random.Generator


@dataclass(frozen=True)
class Shot:
    clean: Array
    #: Before compression.
    noisy: Array
    stored: Array
    #: Whether there is noise that is not white.
    camera: bool


def _between(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _smooth(image: Array, width: float) -> Array:
    return cv2.GaussianBlur(image, (0, 0), width)


def _drawing(rng: Random) -> Array:
    """Lettering and flat shapes, on a plain or a shaded ground."""

    def colour() -> list[int]:
        return np.resize(rng.integers(0, 256, rng.choice([1, 3])), 3).tolist()

    ends = rng.integers(0, 256, (1 + rng.integers(2), 1 + rng.integers(2), 3), np.uint8)
    page = cv2.resize(ends, (400, 400)) if rng.random() < 0.6 else np.full((400, 400, 3), 255, "u1")
    for _ in range(int(_between(rng, 1, 300))):
        centre, axes = rng.integers(0, 400, 2).tolist(), rng.integers(2, 60, 2).tolist()
        width = int(rng.choice([-1, -1, 1, 2]))
        cv2.ellipse(page, centre, axes, rng.uniform(0, 180), 0, 360, colour(), width, cv2.LINE_AA)
    size, ink = _between(rng, 0.25, 1.2), colour()
    for row in range(0, rng.choice([0, 200, 400, 400]), int(32 * size)):
        words = "".join(rng.choice(list("abcdeefghilmnoprstuw    "), 120))
        cv2.putText(page, words, (0, row), int(rng.integers(4)), size, ink, 1, cv2.LINE_AA)
    return page.astype(np.float32) / 255


def scene(path: Path, rng: Random, enlarged: bool) -> Array:
    """At a camera's full size, a scene is softer than in a reduced photograph."""
    image: Array = np.asarray(Image.open(path).convert("RGB"), np.float32) / 255
    if rng.random() < 0.08:
        image = _drawing(rng)
    zoom = _between(rng, 1.2, 3.5) if enlarged else rng.choice([1.0, 1.0, _between(rng, 0.5, 1)])
    side = min(int(rng.choice([128, 192, 256, 384, 512]) / zoom) + 1, *image.shape[:2])
    top, left = (rng.integers(length - side + 1) for length in image.shape[:2])
    image = np.ascontiguousarray(image[top : top + side, left : left + side])
    if enlarged and rng.random() < 0.8:  # or the photograph's own grain would grow too
        image = cv2.bilateralFilter(image, 5, _between(rng, 0.03, 0.12), 2)
    how = cv2.INTER_CUBIC if zoom > 1 else cv2.INTER_AREA
    image = cv2.resize(image, None, fx=zoom, fy=zoom, interpolation=how)
    if rng.random() < 0.15:
        line, disk = kernels.line(rng.uniform(3, 25), rng.uniform(0, 180)), rng.uniform(1, 5)
        kernel = line if rng.random() < 0.6 else kernels.disk(disk)
        image = cv2.filter2D(image, -1, kernel / kernel.sum())
    elif rng.random() < 0.3:
        amount = rng.uniform(0.3, 1.5 if enlarged else 0.7)
        image = image + amount * (image - _smooth(image, 1.2))
    if rng.random() < 0.6:
        image = image.clip(0) ** _between(rng, 0.6, 2) * rng.uniform(0.5, 1.3)
        image = image * rng.uniform(0.85, 1.15, 3).astype(np.float32)
    return image.clip(0, 1)


def _sensor_noise(clean: Array, level: float, smoothed: bool, rng: Random) -> Array:
    sensor = Sensor(
        gains=(rng.uniform(1.3, 2.5), rng.uniform(1.3, 2.5)),
        crosstalk=rng.uniform(0.1, 1),
        read_light=_between(rng, 0.002, 0.1),
        smoothing=(rng.uniform(0.2, 1), _between(rng, 1, 6)) if smoothed else (0, rng.random()),
        sharpening=rng.choice([0, rng.uniform(0, 1.5)]),
    )
    zoom = _between(rng, 0.7, 2) if rng.random() < 0.2 else 1  # digital zoom, or a reduction
    sensed = cv2.resize(clean, None, fx=1 / zoom, fy=1 / zoom)
    noise = add_camera_noise(sensed, level, rng, sensor).clip(0, 1) - sensed
    noise = cv2.resize(noise, clean.shape[1::-1], interpolation=cv2.INTER_CUBIC)
    if smoothed:  # coarse grain escapes the smoothing
        noise += rng.choice([0, rng.uniform(0, 1.5)]) * _smooth(noise, rng.uniform(1.5, 4))
    if smoothed and noise.ndim == 3:
        luma = noise.mean(2, keepdims=True)
        noise = luma + rng.uniform(0.3, 1.1) * (noise - luma)
    if rng.random() < 0.3:
        return noise
    # A maker's tone curve is flatter than sRGB's at both ends.
    gains = rng.uniform((0, 0.4, 0.8, 0.8, 0.5, 0.15, 0), (0.8, 1.1, 1.3, 1.2, 1.1, 0.8, 0.6))
    tone = clean if clean.ndim == 2 or rng.random() < 0.5 else clean.mean(2, keepdims=True)
    return noise * np.interp(tone, (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1), gains).astype(np.float32)


def _reduced(image: Array, threshold: float, kept: float) -> Array:
    """A camera's noise reduction: weak detail is damped, and that around edges is spared."""
    result = np.zeros_like(image)
    for width in (1, 2.5):
        coarse = _smooth(image, width)
        detail = image - coarse
        power = _smooth(detail**2, width) * width**2
        result += detail * (kept + (1 - kept) * power / (power + threshold**2))
        image = coarse
    return result + image


def _through_camera(clean: Array, rng: Random) -> tuple[Array, Array]:
    """A simulated camera's noise-free image, and one noisy exposure."""
    processed = rng.random() < 0.72
    level = _between(rng, 2.2, 13) if processed else _between(rng, 2, 30)
    noise = _sensor_noise(clean, level, processed, rng)
    if not processed or rng.random() < 0.3:
        return clean, clean + noise
    threshold, kept = _between(rng, 0.4, 1.5) * level / 255, rng.uniform(0.15, 0.7)
    one, other = (_reduced(clean + sign * noise, threshold, kept) for sign in (1, -1))
    return ((one + other) / 2).clip(0, 1), one


def _compressed(image: Array, rng: Random) -> Array:
    """JPEG compression. In half of the cases its block grid is shifted, as by cropping."""
    shift = int(rng.choice([0, int(rng.integers(8))]))
    padded = np.pad(image, [(shift, 0)] * 2 + [(0, 0)] * (image.ndim - 2), "reflect")
    file, quality = io.BytesIO(), int(rng.choice([65, 75, 75, 80, 85, 90, 92, 95, 98]))
    Image.fromarray((padded.clip(0, 1) * 255).round().astype(np.uint8)).save(
        file, "JPEG", quality=quality, subsampling=int(rng.choice([0, 1, 2, 2]))
    )
    return np.asarray(Image.open(file), np.float32)[shift:, shift:] / 255


def shot(path: Path, rng: Random, patches: int = 12) -> Shot:
    """A column of patches of one scene: adding noise to the rest would only take time."""
    kind = rng.choice(["clean", "white", "shot", "camera"], p=[0.26, 0.26, 0.03, 0.45])
    image = scene(path, rng, enlarged=rng.random() < (0.7 if kind == "camera" else 0.25))
    # In colour, white noise is easy to measure.
    if rng.random() < (0.6 if kind == "white" else 0.2):
        image = image.mean(2)
    sample = draw_sample(image).patches[:patches]
    clean = np.concatenate(sample) if len(sample) else image[:SIDE, :SIDE]
    level, lossy = 0.0, rng.random() < (0.1 if kind == "white" else 0.5)
    if kind == "camera":
        clean, noisy = _through_camera(clean, rng)
    else:
        if kind != "clean":
            level = (
                _between(rng, 0.5, rng.choice([8, 70])) if kind == "white" else _between(rng, 3, 30)
            )
        spread = np.sqrt(2 * clean + 0.02) if kind == "shot" else 1
        noisy = clean + level / 255 * spread * rng.standard_normal(clean.shape)
    if kind != "white" or lossy or rng.random() < 0.5:
        noisy = (noisy.clip(0, 1) * 255).round() / 255 if rng.random() < 0.9 else noisy.clip(0, 1)
    stored = _compressed(noisy, rng) if lossy else noisy
    return Shot(clean, noisy, stored, kind in ("shot", "camera") or (lossy and level > 3))
