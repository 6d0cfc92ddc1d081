"""Planes with no noise, white noise or noise of some other spectrum, and the truth about each."""

from functools import cache
from pathlib import Path

import cv2
import numpy as np

from ered_onnx._physics import kernels
from ered_onnx._types import Array
from toolkit import drawn_scenes, noise_fields, textures
from toolkit.drawn_scenes import log_uniform

Random = np.random.Generator
_SCENES = {
    "photo": 0.36,
    "rough": 0.15,
    "tiled": 0.14,
    "texture": 0.13,
    "phantom": 0.09,
    "drawn": 0.13,
}
_NOISES = {"filtered": 0.66, "resampled": 0.12, "speckle": 0.08, "hum": 0.07, "screen": 0.07}
_DRAWN = ["stars"] * 3 + ["cells"] * 3 + ["terrain", "page", "screenshot", "poster"]


@cache
def _photograph(path: Path) -> Array:
    return np.asarray(cv2.imread(str(path)))


def _crop(path: Path, side: int, rng: Random, chroma: bool) -> Array:
    """Cut a square from a photograph that may be reduced or enlarged, as its luma or a chroma."""
    image = _photograph(path)
    zoom = rng.choice([1, 1, log_uniform(0.6, 1, rng), log_uniform(1, 3, rng)])
    cut = min(round(side / zoom), *image.shape[:2])
    top, left = (rng.integers(length - cut + 1) for length in image.shape[:2])
    mix = [[0.71, 0, -0.71], [0.41, -0.82, 0.41]][rng.integers(2)] if chroma else [1 / 3] * 3
    plane = image[top : top + cut, left : left + cut] @ np.array(mix, np.float32) / 255
    how = cv2.INTER_CUBIC if cut < side else cv2.INTER_AREA
    return cv2.resize(plane, (side, side), interpolation=how) + 0.5 * chroma


def _roughest(paths: list[Path], side: int, rng: Random) -> Array:
    """Of several crops, return the one whose calmest parts have the most texture."""

    def floor(plane: Array) -> float:
        detail = cv2.resize(abs(cv2.Laplacian(plane, -1)), (8, 8), interpolation=cv2.INTER_AREA)
        return float(np.sort(detail, None)[5])

    crops = (_crop(paths[i], side, rng, False) for i in rng.integers(len(paths), size=6))
    return max(crops, key=floor)


def _tiled(paths: list[Path], side: int, rng: Random) -> Array:
    """Reduce the most evenly textured of several crops, and mirror it until it fills the plane."""

    def evenness(plane: Array) -> float:
        detail = cv2.resize(abs(cv2.Laplacian(plane, -1)), (4, 4), interpolation=cv2.INTER_AREA)
        return float(detail.min() ** 2 / (detail.max() + 1e-6))

    cut = int(rng.integers(80, 180))
    crops = (_crop(paths[i], cut, rng, False) for i in rng.integers(len(paths), size=12))
    small = round(cut * log_uniform(0.4, 1, rng))
    plane = cv2.resize(max(crops, key=evenness), (small, small), interpolation=cv2.INTER_AREA)
    return np.pad(plane, (0, side), "symmetric")[:side, :side]


def draw_scene(
    paths: list[Path], side: int, rng: Random, chroma: bool = False
) -> tuple[Array, str]:
    """Draw a plane with black at 0 and white at 1, and name its kind."""
    kind = "photo" if chroma else str(rng.choice(list(_SCENES), p=list(_SCENES.values())))
    if kind == "photo":
        plane = _crop(paths[rng.integers(len(paths))], side, rng, chroma)
    elif kind == "rough":
        plane = _roughest(paths, side, rng)
    elif kind == "tiled":
        plane = _tiled(paths, side, rng)
    elif kind == "texture":
        plane = textures.TEXTURES[rng.integers(len(textures.TEXTURES))](side, rng)
    elif kind == "phantom":
        plane = textures.draw_phantom(side, rng)
    else:
        plane = drawn_scenes.KINDS[rng.choice(_DRAWN)](side, rng)[..., 1]
    if kind in ("photo", "rough") and rng.random() < 0.2:
        soft = cv2.GaussianBlur(plane, (0, 0), log_uniform(0.6, 2.5, rng))
        if rng.random() < 0.3:
            soft = cv2.filter2D(
                plane, -1, (line := kernels.line(*rng.uniform((3, 0), (20, 180)))) / line.sum()
            )
        plane = soft if rng.random() < 0.6 else plane + rng.uniform(0.3, 1) * (plane - soft)
    return np.ascontiguousarray(plane, np.float32), kind


def with_noise(clean: Array, level: float, rng: Random) -> tuple[Array, Array]:
    """Add noise that is not white. Return the truth, which printing changes, and the result."""
    side, kind = len(clean), rng.choice(list(_NOISES), p=list(_NOISES.values()))
    if kind == "screen":
        return noise_fields.screened(clean, rng)
    if kind == "filtered":
        noise = noise_fields.filtered_noise(noise_fields.draw_amplitudes(side, rng), rng)
    else:
        draw = {"resampled": noise_fields.resampled_noise, "speckle": noise_fields.speckle}
        noise = draw.get(kind, noise_fields.hum)(side, rng)
    if rng.random() < 0.25:  # real noise is seldom quite even
        uneven = cv2.resize(rng.standard_normal((3, 3), np.float32), (side, side))
        by_tone = rng.uniform(-0.7, 1.5) * (clean.clip(0, 1) - clean.mean())
        noise = noise * np.exp(by_tone if rng.random() < 0.6 else 0.25 * uneven)
    return clean, clean + level * noise


def _stored(noisy: Array, rng: Random, rounded: bool) -> Array:
    """Round a plane to 8 bits if so asked, and sometimes compress it too."""
    if not rounded:
        return noisy
    stored = np.rint(255 * noisy.clip(0, 1)).astype(np.uint8)
    if rng.random() < 0.15:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(70, 98))]
        stored = cv2.imdecode(cv2.imencode(".jpg", stored, quality)[1], cv2.IMREAD_GRAYSCALE)
    return stored.astype(np.float32) / 255


def draw_case(paths: list[Path], rng: Random) -> tuple[Array, Array, bool, bool]:
    """Draw a stored plane, its noise, whether that is correlated, and whether it is a chroma."""
    side = int(rng.choice([96, 128, 192, 256, 320], p=[0.1, 0.3, 0.32, 0.22, 0.06]))
    chroma = rng.random() < 0.1
    scene, kind = draw_scene(paths, side, rng, chroma)
    rough, smooth = kind in ("rough", "tiled", "texture"), kind in ("phantom", "drawn")
    shares = [0.48, 0.27, 0.25] if rough else [0.12, 0.18, 0.7] if smooth else [0.22, 0.16, 0.62]
    noise = rng.choice(["none", "white", "other"], p=shares)
    level = log_uniform(0.7 if smooth or chroma else 5 if rough else 2.5, 45, rng) / 255
    if noise == "other":
        clean, noisy = with_noise(scene, level, rng)
    else:
        level = log_uniform(0.5, rng.choice([10, 60]), rng) / 255 * (noise == "white")
        spread = np.sqrt(2 * scene.clip(0) + 0.02) if rng.random() < 0.2 else 1
        clean, noisy = scene, scene + level * spread * rng.standard_normal(scene.shape, np.float32)
    rounded = rng.random() < (0.3 if smooth else 0.7)
    stored = _stored(noisy, rng, rounded)
    # What compression takes from the scene is no noise.
    error = (noisy.clip(0, 1) - clean.clip(0, 1)) if rounded else noisy - clean
    if rng.random() < 0.08:  # a field of view, with nothing beyond it
        rows, cols = np.indices(stored.shape) / side - 0.5
        stored = np.where(np.hypot(rows, cols) < rng.uniform(0.45, 0.6), stored, np.float32(0))
    return stored, error, noise == "other", chroma
