"""Training pairs for despeckling: varied scenes under white and correlated speckle."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft

from ered_onnx._types import Array

FEWEST_LOOKS, MOST_LOOKS = 0.8, 128.0
_DECIBEL = np.log(10) / 10


@dataclass(frozen=True)
class Pair:
    clean: Array  # log reflectivity
    speckled: Array  # log intensity
    looks: float
    correlation: tuple[float, float]


def _crop(
    amplitude: Array, side: int, zoom: tuple[float, float], rng: np.random.Generator
) -> Array:
    rows, cols = (min(round(side * z), n) for z, n in zip(zoom, amplitude.shape, strict=True))
    top = rng.integers(amplitude.shape[0] - rows + 1)
    left = rng.integers(amplitude.shape[1] - cols + 1)
    part: Array = amplitude[top : top + rows, left : left + cols].astype(np.float32)
    part = cv2.resize(part, (side, side), interpolation=cv2.INTER_AREA)
    return 2 * np.log(part[:: rng.choice([-1, 1]), :: rng.choice([-1, 1])])


def _regions(side: int, rng: np.random.Generator) -> Array:
    """A few polygons and lines, like shores and roads, as a mask."""
    mask = np.zeros((side, side), np.uint8)
    for _ in range(rng.integers(1, 4)):
        corners = rng.integers(-side // 2, side * 3 // 2, (rng.integers(3, 6), 2), np.int32)
        if rng.random() < 0.75:
            cv2.fillPoly(mask, [corners], (1,))
        else:
            cv2.polylines(mask, [corners[:2]], False, (1,), int(rng.integers(1, 5)))
    return mask.astype(np.float32)


def _scene(
    radar: Sequence[Array], photographs: Sequence[Array], side: int, rng: np.random.Generator
) -> Array:
    kind = rng.random()
    if kind < 0.05:
        scene: Array = np.zeros((side, side), np.float32)
    elif kind < 0.15:
        image = photographs[int(rng.integers(len(photographs)))] + 12.0
        scene = _crop(image, side, (rng.uniform(1, 2),) * 2, rng) * rng.uniform(0.5, 1.5)
    else:
        # The scenes are in slant range, stretched along their rows; ground-range products are not.
        zoom = (1.0, 1.0) if rng.random() < 0.7 else (rng.uniform(0.8, 1.5), rng.uniform(1, 4))
        scene = _crop(radar[int(rng.integers(len(radar)))], side, zoom, rng)
        scene = scene * (1.0 if rng.random() < 0.6 else rng.uniform(0.8, 2.5))
    if rng.random() < 0.3:
        scene = scene.T
    if rng.random() < 0.25:
        mask = _regions(side, rng)
        step = rng.choice([-1, 1]) * rng.uniform(2, 35) * _DECIBEL
        inside = scene.mean() + step + (scene - scene.mean()) * rng.choice([0, 1])
        if rng.random() < 0.4:
            mask = cv2.GaussianBlur(mask, (0, 0), rng.uniform(0.4, 1.2))
        scene = np.log((1 - mask).clip(0) * np.exp(scene) + mask * np.exp(inside))
    return scene - scene.mean()


def _parcels(side: int, rng: np.random.Generator) -> Array:
    """Farmland: strips of a few dB, cut across, with a bright or dark line here and there."""
    angle = rng.uniform(0, np.pi)
    rows, cols = np.indices((2 * side, 2 * side)) / 2
    scene = np.zeros(rows.shape)
    for turn in (0, rng.normal(np.pi / 2, 0.4), rng.uniform(0, np.pi))[: rng.integers(1, 4)]:
        place = rows * np.cos(angle + turn) + cols * np.sin(angle + turn) / rng.uniform(1, 3)
        lines = rng.random(60) < 0.2
        widths = np.where(lines, rng.uniform(1, 3, 60), rng.uniform(6, 70, 60))
        strip = np.searchsorted(np.cumsum(widths), place - place.min())
        scene = rng.normal(0, 1, (60, 7))[strip, (scene * 1e3).astype(int) % 7]
    intensity = np.exp(scene * rng.uniform(0.5, 3) * _DECIBEL).astype(np.float32)
    return np.log(cv2.GaussianBlur(intensity, (0, 0), rng.uniform(0.8, 2.6))[::2, ::2])


def _finer_scene(
    radar: Sequence[Array], photographs: Sequence[Array], side: int, rng: np.random.Generator
) -> Array:
    """What the Marais scenes lack: smoother ground, long straight edges, and other textures."""

    def enlarged(images: Sequence[Array], most: float) -> Array:
        small = round(side / rng.uniform(1, most))
        logs = _crop(images[int(rng.integers(len(images)))], small, (1, 1), rng)
        logs = cv2.resize(logs, (side, side), interpolation=cv2.INTER_CUBIC)
        return logs.T if rng.random() < 0.3 else logs

    kind = rng.random()
    if kind < 0.3:
        scene = 2 * np.log(np.exp(enlarged(photographs, 2.2) / 2) + rng.uniform(12, 80))
    elif kind < 0.6:
        scene = _parcels(side, rng) + enlarged(radar, 2) * rng.uniform(0, 0.4)
    else:
        scene = enlarged(radar, 2.2) * rng.uniform(0.6, 1.4)
    return scene - scene.mean()


def _point_targets(scene: Array, rng: np.random.Generator) -> Array:
    """The intensity of a few strong scatterers, which do not fluctuate as speckle does."""
    targets = np.zeros_like(scene)
    if rng.random() < 0.25:
        for _ in range(rng.integers(1, 9)):
            row, col = rng.integers(len(scene), size=2)
            rows, cols = (1, 1) if rng.random() < 0.6 else rng.integers(1, 4, 2)
            level = scene[row, col] + rng.uniform(13, 55) * _DECIBEL
            targets[row : row + rows, col : col + cols] = np.exp(level)
        if rng.random() < 0.35:
            targets = cv2.GaussianBlur(targets, (0, 0), rng.uniform(0.4, 0.9))
    return targets


def _sensor_responses(side: int, rng: np.random.Generator) -> list[Array]:
    """Frequency responses, down and across, of unit power: Gaussian or Hamming-weighted bands."""
    frequency = fft.fftfreq(side)
    widths = rng.uniform(0.35, 1.2, 2)
    if rng.random() < 0.6:
        widths[1] = widths[0]
    if rng.random() < 0.6:
        offsets = frequency * side
        responses = [fft.fft(np.exp(-0.5 * (offsets / width) ** 2)).real for width in widths]
    else:
        bands, pedestal = np.minimum(0.5 / widths, 1), rng.uniform(0.54, 1)
        responses = [
            (pedestal + (1 - pedestal) * np.cos(2 * np.pi * frequency / band))
            * (2 * abs(frequency) <= band)
            for band in bands
        ]
    return [(r / np.sqrt(np.mean(r**2))).astype(np.float32) for r in responses]


def _speckle(side: int, looks: float, rng: np.random.Generator) -> tuple[Array, float, list[float]]:
    """Unit-mean speckle, its true number of looks, and its neighbour correlations."""
    if rng.random() < 0.5:
        return rng.gamma(looks, 1 / looks, (side, side)), looks, [0.0, 0.0]
    responses = _sensor_responses(side, rng)
    coherences = [fft.ifft(response**2).real for response in responses]
    correlation = [float(coherence[1] ** 2) for coherence in coherences]
    if looks > 6:
        # With many looks, the cube root of Gamma speckle is Gaussian (Wilson and Hilferty).
        down, across = (np.sqrt(abs(fft.fft(coherence**2))) for coherence in coherences)
        normal = fft.ifft2(fft.fft2(rng.standard_normal((side, side))) * np.outer(down, across))
        root = 1 - 1 / (9 * looks) + normal.real / (3 * np.sqrt(looks))
        return root.clip(0.1) ** 3, looks, correlation
    weights = np.clip(max(looks, 1) - np.arange(np.ceil(looks)), 0, 1)
    weights /= weights.sum()
    white = rng.standard_normal((len(weights), side, 2 * side), np.float32).view(np.complex64)
    fields = fft.ifft2(white * np.outer(*responses), norm="ortho")
    return np.tensordot(weights, abs(fields) ** 2 / 2, 1), 1 / (weights @ weights), correlation


def draw_pair(
    radar: Sequence[Array],
    photographs: Sequence[Array],
    side: int,
    rng: np.random.Generator,
    wide: bool = False,
) -> Pair:
    """One training pair from speckle-free radar amplitudes and grey photographs.

    `wide` adds finer scenes, and more looks, which is where their detail shows.
    """
    finer = wide and rng.random() < 0.55
    scene = (_finer_scene if finer else _scene)(radar, photographs, side, rng)
    targets = _point_targets(scene, rng)
    looks = (
        1.0
        if rng.random() < 0.2
        else FEWEST_LOOKS * (MOST_LOOKS / FEWEST_LOOKS) ** (rng.random() ** 1.4)
    )
    if finer and rng.random() < 0.6:
        looks = 2.5 * 40 ** rng.random()
    speckle, looks, correlation = _speckle(side, looks, rng)
    if rng.random() < 0.4:  # in use, both are estimates
        looks *= np.exp(rng.normal(0, 0.07))
        correlation = list(np.clip(correlation + rng.normal(0, 0.025, 2), 0, 1))
    return Pair(
        np.log(np.exp(scene) + targets),
        np.log(np.exp(scene) * np.maximum(speckle, 1e-6) + targets),
        looks,
        (correlation[0], correlation[1]),
    )
