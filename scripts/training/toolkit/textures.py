"""Drawn planes for the estimator of spectra: phantoms, and textures that could pass for noise."""

import cv2
import numpy as np

from ered_onnx._types import Array
from toolkit.drawn_scenes import log_uniform

Random = np.random.Generator


def _shading(side: int, cells: int, rng: Random) -> Array:
    """Draw a smooth field of about unit size, with this many bumps along a side."""
    coarse = rng.standard_normal((cells, cells), np.float32)
    return cv2.resize(coarse, (side, side), interpolation=cv2.INTER_CUBIC)


def _photographed(plane: Array, rng: Random) -> Array:
    """Light a texture unevenly, and see it at a slant through a lens, at half the size."""
    side = len(plane) // 2
    corners = np.array([[0, 0], [0, 1], [1, 1], [1, 0]], np.float32)
    seen = 2 * side * (corners + rng.normal(0, log_uniform(0.01, 0.1, rng), (4, 2)))
    warp = cv2.getPerspectiveTransform(seen.astype(np.float32), side * corners)
    plane = cv2.GaussianBlur(plane, (0, 0), log_uniform(0.7, 2, rng))
    plane = cv2.warpPerspective(plane, warp, (side, side), borderMode=cv2.BORDER_REFLECT)
    light = np.exp(log_uniform(0.03, 0.25, rng) * _shading(side, int(rng.integers(2, 12)), rng))
    return (light * (0.45 + (plane - plane.mean()) * log_uniform(0.25, 1.3, rng))).clip(0, 1)


def draw_phantom(side: int, rng: Random) -> Array:
    """Draw flat ellipses of high and of low contrast, on a ground that may be shaded."""
    plane = np.full((side, side), rng.uniform(0.1, 0.7), np.float32)
    for _ in range(rng.integers(0, 14)):
        shape, axes = np.zeros_like(plane), [int(log_uniform(4, side / 2, rng)) for _ in range(2)]
        centre = rng.integers(0, side, 2).tolist()
        cv2.ellipse(shape, centre, axes, rng.uniform(0, 180), 0, 360, 1, -1)
        plane += shape * float(rng.choice([-1, 1]) * log_uniform(0.01, 0.4, rng))
    plane += float(rng.choice([0, 0.05 * rng.random()])) * _shading(side, 4, rng)
    return cv2.GaussianBlur(plane, (0, 0), log_uniform(0.3, 2, rng)).clip(0.02, 1)


def draw_grass(side: int, rng: Random) -> Array:
    """Draw blades, straw or fur: thin strokes that cover one another."""
    plane, length = np.full((2 * side, 2 * side), 0.2, np.float32), log_uniform(5, 70, rng)
    width, lean, spread = int(rng.integers(1, 5)), rng.uniform(0, np.pi), log_uniform(0.15, 3, rng)
    count = min(int(8 * side**2 / (length * width)), 12_000) // 40
    for _ in range(40):
        angles, starts = rng.normal(lean, spread, count), rng.uniform(0, 2 * side, (count, 2))
        ends = starts + length * rng.random((count, 1)) * np.c_[np.cos(angles), np.sin(angles)] * 2
        strokes = list(np.stack([starts, ends], 1).astype(np.int32))
        cv2.polylines(plane, strokes, False, rng.random(), width)
    return _photographed(plane, rng)


def draw_pebbles(side: int, rng: Random) -> Array:
    """Draw gravel, sand or leaves: disks of many sizes that cover one another."""
    plane, least = np.full((2 * side, 2 * side), 0.2, np.float32), log_uniform(2, 10, rng)
    count = min(int(side**2 / least**2), 3000)
    radii = np.minimum(least * (1 + rng.pareto(rng.uniform(2, 5), count)), 40).astype(int).tolist()
    centres = rng.integers(0, 2 * side, (count, 2)).tolist()
    for centre, radius, tone in zip(centres, radii, rng.random(count).tolist(), strict=True):
        cv2.circle(plane, centre, radius, tone, -1)
    return _photographed(plane + rng.random() * (plane - np.roll(plane, 2, 0)), rng)


def draw_cobbles(side: int, rng: Random) -> Array:
    """Draw packed stones, seeds or grains: rounded cells with dark gaps between them."""
    radius = log_uniform(2.5, 12, rng)
    seeds = (rng.random((2 * side, 2 * side), np.float32) > 0.3 / radius**2).view(np.uint8)
    distance, cells = cv2.distanceTransformWithLabels(seeds, cv2.DIST_L2, 3)
    tones = rng.normal(0.7, log_uniform(0.05, 0.25, rng), cells.max() + 1).astype(np.float32)
    plane = tones[cells] * (1 - (distance / (radius * rng.uniform(1.2, 2.5))).clip(0, 1) ** 2)
    shaded = plane + rng.uniform(0, 0.8) * (plane - np.roll(plane, 2, rng.integers(2)))
    return _photographed(shaded, rng)


def draw_weave(side: int, rng: Random) -> Array:
    """Draw cloth, or a wall of bricks: a lattice of cells, each with a tone of its own."""
    grid = np.indices((2 * side, 2 * side), np.float32)
    waver = log_uniform(0.5, 5, rng)
    rows, cols = (x + waver * _shading(2 * side, int(rng.integers(4, 20)), rng) for x in grid)
    tones = rng.standard_normal((64, 64), np.float32) * log_uniform(0.04, 0.2, rng)
    if rng.random() < 0.4:
        tall = log_uniform(8, 40, rng)
        v = rows / tall
        u = cols / (tall * rng.uniform(2, 3.5)) + np.floor(v) / 2
        joint = (v % 1 < 0.18) | (u % 1 < 0.07)
        plane = np.where(
            joint, rng.choice([0.1, 0.9]), 0.5 + tones[v.astype(int) % 64, u.astype(int) % 64]
        )
    else:
        pitch = log_uniform(4, 20, rng)
        v, u = rows / pitch, cols / (pitch * rng.uniform(0.8, 1.3))
        i, j = v.astype(int), u.astype(int)
        weft = (i + j) % rng.integers(2, 5) == 0
        threads = np.where(weft, tones.ravel()[i] + rng.uniform(0, 0.4), tones.ravel()[-j])
        plane = (0.7 + threads) * abs(np.sin(np.pi * np.where(weft, v, u))) + tones[i % 64, j % 64]
    return _photographed(plane.astype(np.float32), rng)


TEXTURES = (draw_grass, draw_pebbles, draw_cobbles, draw_weave)
