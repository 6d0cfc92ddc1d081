"""Small images for training ReductionNet, each with the blur and the noise that made it."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
from PIL import Image

from ered_onnx._physics import kernels, tone
from ered_onnx._physics.sensor import add_camera_noise
from ered_onnx._types import Array
from toolkit.drawn_scenes import KINDS, log_uniform
from toolkit.resizers import RESIZERS
from toolkit.scenes import draw_objects

#: Where transfer functions are compared, in cycles per small pixel: 8 frequencies, in 4 aliases.
FREQUENCIES = (np.arange(-16, 16) + 0.5) / 8
PLAIN, LENS, SHARPENED = range(3)
LARGE_SIDE, SMALL_SIDE = 320, 128

_SCALES = {2: 42, 3: 20, 4: 20, 5: 5, 6: 4, 7: 4, 8: 5}
_BRANCHES = {PLAIN: 66, LENS: 30, SHARPENED: 4}
_RESIZER_SHARES = {
    PLAIN: dict(zip([*RESIZERS, "nearest"], (30, 8, 21, 15, 1, 1, 13, 5, 1, 5), strict=True)),
    LENS: {"point": 80, "box": 10, "bicubic": 10},
    SHARPENED: {"bicubic": 50, "lanczos": 25, "box": 15, "bilinear": 10},
}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass(frozen=True)
class Reduction:
    #: h×w×3. A grey image has three equal channels.
    image: Array
    scale: int
    #: PLAIN, LENS or SHARPENED, and the resizer's place in RESIZERS.
    branch: int
    resizer: int
    #: Of the whole blur, on FREQUENCIES × FREQUENCIES.
    transfer: Array
    #: Of any lens, in small pixels: the entries (yy, xy, xx) of its covariance's Cholesky factor.
    lens: Array
    #: The deviations of the noise, compression included: in the channels' mean, and about it.
    errors: tuple[float, float]
    compressed: bool
    #: The mean squared gradient before any noise.
    detail: float


def _choose(shares: Mapping[Any, int], rng: np.random.Generator) -> Any:
    weights = np.array(list(shares.values()))
    return list(shares)[rng.choice(len(weights), p=weights / weights.sum())]


def _crop(image: Array, side: int, rng: np.random.Generator) -> Array:
    top, left = (rng.integers(length - side + 1) for length in image.shape[:2])
    return image[top : top + side, left : left + side]


def _with_blurred_background(scene: Array, factor: float, rng: np.random.Generator) -> Array:
    """Only an ellipse stays in focus. The blur to be undone is still that of the ellipse."""
    side, mask = len(scene), np.zeros(scene.shape[:2], np.float32)
    centre, axes = (side * rng.uniform(*span, 2) for span in ((0.25, 0.75), (0.15, 0.4)))
    cv2.ellipse(mask, (centre.tolist(), (2 * axes).tolist(), rng.uniform(0, 180)), 1, -1)
    focus = cv2.GaussianBlur(mask, (0, 0), log_uniform(0.5, 4, rng))[..., None]
    background = cv2.GaussianBlur(scene, (0, 0), min(factor * log_uniform(0.5, 2.5, rng), 8))
    return background + focus * (scene - background)


def _scene(
    photographs: Sequence[Array], drawn: Sequence[Array], factor: float, rng: np.random.Generator
) -> Array:
    side = min(LARGE_SIDE, round(SMALL_SIDE * factor))
    if rng.random() < 0.25:
        scene = _crop(drawn[int(rng.integers(len(drawn)))], side, rng)
    else:
        photograph = photographs[int(rng.integers(len(photographs)))]
        scene = _crop(photograph, side, rng) / np.float32(255)
        if rng.random() < 0.05:
            scene = draw_objects(scene, rng).clip(0, 1)
        if rng.random() < 0.25:  # JPEG has left these photographs no fine detail in their colours
            grey = scene.mean(2, keepdims=True)
            colour = (scene - grey)[..., rng.permutation(3)] * log_uniform(0.7, 2.5, rng)
            scene = (grey * rng.uniform(0.5, 1.2, 3).astype(np.float32) + colour).clip(0, 1)
        if rng.random() < 0.12:
            scene = (scene * log_uniform(0.25, 2.5, rng) - rng.uniform(0, 0.08)).clip(0, 1)
        if rng.random() < 0.15:
            scene = _with_blurred_background(scene, factor, rng)
        if rng.random() < 0.15:  # few cameras' photographs are as crisp as Berkeley's
            scene = cv2.GaussianBlur(scene, (0, 0), rng.uniform(0.35, 0.65))
    scene = np.ascontiguousarray(np.rot90(scene, int(rng.integers(4))))
    return (scene @ _LUMA)[..., None] if rng.random() < 0.2 else scene


def _lens(factor: float, rng: np.random.Generator) -> Array:
    """In pixels of the large image."""
    width = factor * rng.uniform(0.4, 1.35)
    if rng.random() < 0.1:
        return kernels.normalised(kernels.disk(1.3 * width))
    other = width * (1 if rng.random() < 0.4 else rng.uniform(0.4, 0.9))
    return kernels.normalised(kernels.gaussian(width, other, rng.uniform(0, 180)))


def _transfer(kernel: Array, factor: float) -> Array:
    offsets = ((np.arange(side) - side // 2) / factor for side in kernel.shape)
    down, across = (np.exp(2j * np.pi * np.outer(FREQUENCIES, x)) for x in offsets)
    return (down @ kernel @ across.T).real


def _spread(kernel: Array, factor: float) -> Array:
    places = np.indices(kernel.shape).reshape(2, -1) / factor
    covariance = np.cov(places, aweights=kernel.ravel(), bias=True) + 1e-6 * np.eye(2)
    return np.linalg.cholesky(covariance)[np.tril_indices(2)]


def _filtered(image: Array, kernel: Array) -> Array:
    return np.atleast_3d(cv2.filter2D(image, -1, kernel.astype(np.float32)))


@lru_cache(256)
def _matrix(name: str, length: int, factor: float) -> Array:
    return RESIZERS[name].matrix(length, factor)


def _resized(scene: Array, name: str, factor: float) -> Array:
    if name == "nearest":
        kept = ((np.arange(int(len(scene) / factor)) + 0.5) * factor).astype(int)
        return scene[np.ix_(kept, kept)]
    matrix = _matrix(name, len(scene), factor)
    planes = np.ascontiguousarray(np.moveaxis(scene, 2, 0), np.float32)
    return np.dstack(tuple(matrix @ planes @ matrix.T))


def _compressed(image: Array, rng: np.random.Generator) -> Array:
    file, levels = io.BytesIO(), Image.fromarray((255 * image).round().astype(np.uint8).squeeze())
    quality = int(rng.integers(55, 97) if rng.random() < 0.85 else rng.integers(25, 55))
    if rng.random() < 0.12:
        levels.save(file, "WEBP", quality=quality, method=0)
    else:
        levels.save(file, "JPEG", quality=quality, subsampling=2 if rng.random() < 0.75 else 0)
    with Image.open(file) as saved:
        return np.atleast_3d(np.asarray(saved.convert(levels.mode), np.float32)) / 255


def _noisy(clean: Array, rng: np.random.Generator) -> Array:
    kind = rng.random()
    if kind < 0.6:
        return clean
    if kind < 0.68 and clean.shape[2] == 3:
        return add_camera_noise(clean.clip(0, 1), log_uniform(1.5, 14, rng), rng)
    low, high = (0.5, 3) if kind < 0.85 else (3, 40)
    level = log_uniform(low, high, rng) / 255
    # Photon noise grows with the light.
    spread = np.sqrt(clean.clip(0.02) / max(clean.mean(), 0.02)) if rng.random() < 0.15 else 1
    return clean + level * spread * rng.standard_normal(clean.shape, np.float32)


def draw_reduction(
    photographs: Sequence[Array], drawn: Sequence[Array], rng: np.random.Generator
) -> Reduction:
    """`photographs` have 8 bits, and `drawn` are from `draw_scenes`."""
    scale, branch = _choose(_SCALES, rng), _choose(_BRANCHES, rng)
    name = _choose(_RESIZER_SHARES[branch], rng)
    factor = scale if rng.random() < 0.87 else min(max(scale * log_uniform(0.4, 2, rng), 1.55), 7.9)
    scene = _scene(photographs, drawn, factor, rng)
    stored = scene.max() <= 1 and rng.random() < 0.9  # whether it ends in 8 bits
    curve = tone.named("srgb" if stored and rng.random() < 0.12 else "none")

    resizer = "point" if name == "nearest" else name
    profile = RESIZERS[resizer].transfer(FREQUENCIES, factor)
    scene, transfer, spread = curve.decode(scene), np.outer(profile, profile), np.zeros(3)
    if branch == LENS:
        lens = _lens(factor, rng)
        scene, transfer = _filtered(scene, lens), transfer * _transfer(lens, factor)
        spread = _spread(lens, factor)
    clean = _resized(scene, name, factor)
    clean = curve.encode(clean.clip(0, 1)) if stored else clean
    if branch == SHARPENED:
        amount = rng.uniform(0.3, 1.3)
        unsharp = -amount * kernels.normalised(kernels.gaussian(rng.uniform(0.5, 1.2)))
        unsharp[len(unsharp) // 2, len(unsharp) // 2] += 1 + amount
        clean, transfer = _filtered(clean, unsharp), transfer * _transfer(unsharp, 1)

    image, compressed = _noisy(clean, rng), bool(stored and rng.random() < 0.3)
    if stored:
        clean, image = clean.clip(0, 1), (255 * image.clip(0, 1)).round() / 255
    image = _compressed(image, rng) if compressed else image
    error = image - clean
    errors = math.sqrt((error.mean(2) ** 2).mean()), math.sqrt(error.var(2).mean())
    if len(image) > 64 and rng.random() < 0.05:  # a blank bar says nothing of the noise
        image[: rng.integers(4, 24)] = rng.integers(2)
    return Reduction(
        image=np.broadcast_to(image.astype(np.float32), (*image.shape[:2], 3)),
        scale=scale,
        branch=branch,
        resizer=list(RESIZERS).index(resizer),
        transfer=transfer.astype(np.float32),
        lens=spread,
        errors=errors,
        compressed=compressed,
        detail=sum(float((np.diff(clean, axis=axis) ** 2).mean()) for axis in (0, 1)),
    )


def draw_scenes(each: int, rng: np.random.Generator) -> list[Array]:
    """So many scenes of each drawn kind."""
    return [draw(LARGE_SIDE, rng) for draw in KINDS.values() for _ in range(each)]


def draw_patches(image: Array, count: int, side: int, rng: np.random.Generator) -> Array:
    """`count`×3×`side`×`side`. As at run time, those with fine detail are preferred."""
    candidates = np.stack([_crop(image, side, rng) for _ in range(2 * count)])
    detail = np.square(np.diff(candidates[..., 1], 2)).sum((1, 2))
    chosen = np.r_[0, 1 + np.argsort(-detail[1:])[: count - 1]]
    # A half turn leaves every kernel as it is.
    patches = candidates[chosen][:, ::-1, ::-1] if rng.random() < 0.5 else candidates[chosen]
    return patches.transpose(0, 3, 1, 2)
