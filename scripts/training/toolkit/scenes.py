"""Clean and noisy colour crops for training PhotoNet. All are H×W×3, with white at 1."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from ered_onnx._measures.noise import compression_noise
from ered_onnx._physics.sensor import Sensor, add_camera_noise
from ered_onnx._types import Array
from ered_onnx.errors import InputError

SIGMA_MAX = 75.0
_HOLD_OUT_EVERY = 20


def berkeley(data: Path) -> tuple[list[Array], list[Array]]:
    """8-bit RGB photographs: those to train on, and those kept out to choose checkpoints."""
    images = []
    for path in sorted((data / "bsds400").glob("*.jpg")):
        if (image := cv2.imread(str(path))) is None:
            raise InputError(f"cannot read {path}")
        images.append(cv2.cvtColor(image, cv2.COLOR_BGR2RGB))
    if len(images) < 2:
        raise InputError(f"{data / 'bsds400'} holds fewer than two JPEG images")
    return [p for i, p in enumerate(images) if i % _HOLD_OUT_EVERY], images[::_HOLD_OUT_EVERY]


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(low * (high / low) ** rng.random())


def _photograph(image: Array, side: int, rng: np.random.Generator) -> Array:
    """Many crops are reduced a little, which breaks up JPEG's blocks. Lanczos keeps them sharp."""
    kind = rng.random()
    zoom = 1.0 if kind < 0.55 else rng.uniform(*((1.05, 1.4) if kind < 0.75 else (1.4, 2.2)))
    if kind > 0.88:
        zoom = _log_uniform(0.2, 0.9, rng)  # as soft as a large sensor's pixels
    size = min(round(side * zoom), *image.shape[:2])
    top, left = (rng.integers(length - size + 1) for length in image.shape[:2])
    crop = image[top : top + size, left : left + size].astype(np.float32) / 255
    how = cv2.INTER_AREA if zoom > 1.4 else cv2.INTER_LANCZOS4
    return cv2.resize(crop, (side, side), interpolation=how)


def _colour(rng: np.random.Generator) -> list[float]:
    """Black, white and the pure colours are as common in graphics as all the rest."""
    kind = rng.random()
    if kind < 0.5:
        return [255.0 * bit for bit in np.resize(rng.integers(0, 2, 1 if kind < 0.3 else 3), 3)]
    return [float(value) for value in rng.integers(0, 256, 3)]


def draw_graphic(side: int, rng: np.random.Generator) -> Array:
    """Lines of text, rules and flat shapes, with hard or with smoothed edges."""
    zoom = int(rng.integers(1, 4))
    size = zoom * side
    canvas = np.full((size, size, 3), _colour(rng), np.uint8)
    if rng.random() < 0.25:
        corners = rng.integers(0, 256, (2, 2, 3)).astype(np.uint8)
        canvas[:] = cv2.resize(corners, (size, size))
    for _ in range(rng.integers(1, 9)):
        kind, colour, stroke = rng.random(), _colour(rng), int(rng.integers(1, 2 * zoom + 1))
        start, end = rng.integers(-size // 4, size + size // 4, (2, 2)).tolist()
        if kind < 0.35:
            font, height = int(rng.integers(8)), zoom * _log_uniform(0.3, 1.2, rng)
            for line in range(rng.integers(1, 7)):
                text = "".join(map(chr, rng.integers(40, 123, 16)))
                place = (start[0] - size // 3, start[1] + round(32 * height * line))
                cv2.putText(canvas, text, place, font, height, colour, (stroke + 1) // 2)
        elif kind < 0.6:
            cv2.rectangle(canvas, start, end, colour, stroke if rng.random() < 0.5 else -1)
        elif kind < 0.8:
            cv2.line(canvas, start, end, colour, stroke, cv2.LINE_AA)
        else:
            axes = rng.integers(1, size // 2, 2).tolist()
            cv2.ellipse(canvas, start, axes, rng.uniform(0, 180), 0, 360, colour, -1, cv2.LINE_AA)
    return cv2.resize(canvas.astype(np.float32) / 255, (side, side), interpolation=cv2.INTER_AREA)


def _outline(size: int, rng: np.random.Generator) -> Array:
    """255 on a large shape, on a stroke, or on rows of bars such as bricks and railings make."""
    mask, kind = np.zeros((size, size), np.uint8), rng.random()
    centre, angle = rng.integers(0, size, 2).tolist(), rng.uniform(0, 180)
    if rng.random() < 0.5:
        angle = rng.choice([0, 90]) + rng.normal(0, 6)  # what is built is mostly upright
    axes = [round(_log_uniform(0.04, 2.5, rng) * size) for _ in range(2)]
    if kind < 0.5:
        stroke = -1 if kind < 0.35 else round(_log_uniform(1, 14, rng))
        cv2.ellipse(mask, centre, axes, angle, 0, 360, 255, stroke, cv2.LINE_AA)
        return mask
    bars, pitch = 1, _log_uniform(12, 70, rng)
    if kind > 0.75:
        bars, axes[0] = int(rng.integers(1, 9)), round(pitch * rng.uniform(0.08, 0.5))
    step = pitch * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    for bar in range(bars):
        place = centre + (bar - bars // 2) * step
        corners = cv2.boxPoints((place.tolist(), [axes[0], 2 * axes[1]], float(angle)))
        cv2.fillConvexPoly(mask, (16 * corners).astype(np.int32), 255, cv2.LINE_AA, 4)
    return mask


def draw_objects(photograph: Array, rng: np.random.Generator) -> Array:
    """Smoothly shaded things with long, clean edges, of which Berkeley's wildlife has few. They
    take their colours from a square crop, and a trace of its texture."""
    side = len(photograph)
    texture, scene = photograph - photograph.mean((0, 1)), None
    for _ in range(rng.integers(2, 10)):
        colour = photograph[tuple(rng.integers(side, size=2))] * _log_uniform(0.3, 1.8, rng)
        colour = colour + rng.normal(0, _log_uniform(0.01, 0.25, rng), 3)
        knots = int(rng.integers(2, 5))
        coarse = 1 + rng.normal(0, _log_uniform(0.02, 0.3, rng), (knots, knots))
        light = cv2.resize(coarse.astype(np.float32), (side, side), interpolation=cv2.INTER_CUBIC)
        surface = light[..., None] * colour.astype(np.float32)
        surface += _log_uniform(0.02, 0.4, rng) * np.rot90(texture, int(rng.integers(4)))
        cover = cv2.resize(_outline(2 * side, rng), (side, side), interpolation=cv2.INTER_AREA)
        softness = _log_uniform(0.25, 1, rng) * (1 if rng.random() < 0.8 else 4)
        cover = cv2.GaussianBlur(cover.astype(np.float32) / 255, (0, 0), softness)[..., None]
        scene = surface if scene is None else scene + cover * (surface - scene)
    assert scene is not None
    return scene


def draw_scene(
    photographs: Sequence[Array], side: int, rng: np.random.Generator, graphics: float = 0.06
) -> Array:
    if rng.random() < graphics:
        scene = draw_graphic(side, rng)
    else:
        scene = _photograph(photographs[int(rng.integers(len(photographs)))], side, rng)
        if rng.random() < 0.2:
            scene = draw_objects(scene, rng)
        if rng.random() < 0.15:
            grey = scene.mean(2, keepdims=True)
            scene = grey + (scene - grey)[..., rng.permutation(3)] * _log_uniform(0.7, 3, rng)
        if rng.random() < 0.15:  # from night to burnt-out highlights
            scene = scene * _log_uniform(0.2, 3, rng) - rng.uniform(0, 0.08)
    return np.rot90(scene[:: rng.choice([-1, 1])], int(rng.integers(4))).clip(0, 1)


def with_white_noise(
    scene: Array, sigma: float, grey: bool, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Clean, noisy and σ. The runtime shows a grey image as three copies, and passes σ√3."""
    if grey:
        scene = scene @ np.array([[0.299], [0.587], [0.114]], np.float32)
    noisy = scene + sigma * rng.standard_normal(scene.shape, np.float32)
    if grey:
        return scene.repeat(3, 2), noisy.repeat(3, 2), sigma * math.sqrt(3)
    return scene, noisy, sigma


def with_camera_noise(scene: Array, rng: np.random.Generator) -> tuple[Array, Array, float]:
    """Correlated noise has no one σ, so any from 1 to 2.5 times its deviation must remove it."""
    sensor = Sensor(
        gains=(rng.uniform(1.3, 2.6), rng.uniform(1.2, 2.4)),
        crosstalk=rng.uniform(0.2, 0.9),
        read_light=_log_uniform(0.003, 0.1, rng),
        smoothing=(rng.uniform(0, 0.9), rng.uniform(0, 2.5)),
        sharpening=max(rng.uniform(-0.5, 1), 0),
    )
    noisy = add_camera_noise(scene, _log_uniform(1.5, 16, rng), rng, sensor).clip(0, 1)
    deviation = max(float((noisy - scene).std()), 0.5 / 255)
    return scene, noisy, deviation * _log_uniform(1, 2.5, rng)


def as_photographed(blurred: Array, noise: float, rng: np.random.Generator) -> tuple[Array, float]:
    """C×H×W planes after a camera's noise or JPEG, and about the level that would be estimated."""
    scene = np.moveaxis(blurred, 0, 2).clip(0, 1)
    if len(blurred) == 3 and rng.random() < 0.3:
        _, scene, noise = with_camera_noise(scene, rng)
        noise *= 1.3
    else:
        noise = _log_uniform(0.5, 8, rng) / 255
        noisy = (scene + noise * rng.standard_normal(scene.shape)).clip(0, 1)
        jpeg = io.BytesIO()
        image = Image.fromarray((255 * noisy).round().astype(np.uint8).squeeze())
        image.save(jpeg, "JPEG", quality=int(rng.integers(55, 96)))
        with Image.open(jpeg, formats=["JPEG"]) as saved:
            table = np.reshape(saved.quantization[0], (8, 8))  # type: ignore[attr-defined]
            scene = np.atleast_3d(np.asarray(saved)) / 255
        # Compression leaves little of the noise where an estimate looks for it.
        noise = math.hypot(rng.uniform(0.3, 1) * noise, compression_noise(table) / 255)
    return np.moveaxis(scene, 2, 0), noise


def draw_noisy(
    photographs: Sequence[Array], side: int, levels: tuple[float, float], rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """With white noise, in colour or in grey. `levels` bound the σ that a network is given."""
    sigma, grey = _log_uniform(*levels, rng) / 255, rng.random() < 0.25
    scene = draw_scene(photographs, side, rng)
    return with_white_noise(scene, sigma / math.sqrt(3) if grey else sigma, grey, rng)
