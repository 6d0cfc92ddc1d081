"""Drawn fluorescent specimens, and the z-stacks that many microscopes would take of them."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, signal

from ered_onnx._physics.volume.diffraction import Objective, computed_psf
from ered_onnx._solvers import volume_schedule as schedule
from ered_onnx._types import Array

SHAPE, FRAME = (48, 96, 96), (16, 40, 40)
Random = np.random.Generator


def log_uniform(rng: Random, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _field(rng: Random, size: float, aspect: float, slope: float | None = None) -> Array:
    """A random field of variance 1, with grains of `size` or, with a `slope`, of all up to that."""
    z, y, x = np.ix_(fft.fftfreq(SHAPE[0]) / aspect, fft.fftfreq(SHAPE[1]), fft.rfftfreq(SHAPE[2]))
    squares = ((2 * np.pi * size) ** 2 * (z * z + y * y + x * x)).astype(np.float32)
    gain = np.exp(-np.minimum(squares / 2, 40)) if slope is None else (1 + squares) ** (-slope / 2)
    field = fft.irfftn(fft.rfftn(rng.standard_normal(SHAPE, np.float32)) * gain, SHAPE)
    return (field - field.mean()) / field.std()


def _texture(rng: Random, aspect: float) -> Array:
    slope = rng.uniform(1.3, 2.6) if rng.random() < 0.5 else None
    size = log_uniform(rng, 0.8, 4) * (3 if slope else 1)
    return np.exp(rng.uniform(0.05, 0.6) * _field(rng, size, aspect, slope))


def _scattered(rng: Random, places: Array, weights: Array, aspect: float) -> Array:
    """Points at N×3 places, shared among their nearest voxels and given some thickness."""
    volume, below = np.zeros(SHAPE, np.float32), np.floor(places).astype(int)
    for step in np.ndindex(2, 2, 2):
        shares = (1 - abs(places - below - step)).prod(1)
        np.add.at(volume, tuple(((below + step) % SHAPE).T), weights * shares)
    width = log_uniform(rng, 0.4, 1.8)
    return ndimage.gaussian_filter(volume, (width / aspect**0.7, width, width), mode="wrap")


def _filaments(rng: Random, aspect: float) -> Array:
    count, length = round(log_uniform(rng, 8, 120)), 300
    bends = rng.normal(0, log_uniform(rng, 0.01, 0.12), (count, length, 3))
    headings = (rng.normal(size=(count, 1, 3)) + bends.cumsum(1)) * [rng.uniform(0.2, 1), 1, 1]
    steps = 0.5 * headings / np.linalg.norm(headings, axis=2, keepdims=True) / [aspect, 1, 1]
    places = rng.uniform(0, SHAPE, (count, 1, 3)) + steps.cumsum(1)
    weights = rng.lognormal(0, rng.uniform(0.1, 0.6), count).repeat(length)
    return _scattered(rng, places.reshape(-1, 3), weights, aspect)


def _spots(rng: Random, aspect: float) -> Array:
    count = round(log_uniform(rng, 60, 1500))
    weights = rng.lognormal(0, rng.uniform(0.1, 0.8), count)
    return _scattered(rng, rng.uniform(0, SHAPE, (count, 3)), weights, aspect)


def _stained(rng: Random, inside: Array, aspect: float) -> Array:
    """A body's filling, its membrane or both, from the distance inside its surface."""
    filling = (0.5 + inside / log_uniform(rng, 0.8, 3)).clip(0, 1)
    membrane = np.exp(-np.minimum((inside / log_uniform(rng, 0.7, 2.5)) ** 2, 40))
    share = rng.choice([0, 0, rng.uniform(0.3, 0.9), rng.uniform(0.7, 1)])
    return (1 - share) * filling + share * membrane


def _cells(rng: Random, aspect: float) -> Array:
    radius, volume = log_uniform(rng, 5, 32), np.zeros(SHAPE, np.float32)
    rough = _field(rng, log_uniform(rng, 2, 8), aspect) * rng.uniform(0, 0.08)
    for _ in range(min(round(rng.uniform(4, 12) * (28 / radius) ** 2), 80)):
        radii = radius * rng.uniform(0.6, 1.3, 3) / [aspect, 1, 1]
        middle = rng.uniform(0, SHAPE)
        box = tuple(
            slice(max(int(m - 1.4 * r - 3), 0), min(int(m + 1.4 * r + 4), n))
            for m, r, n in zip(middle, radii, SHAPE, strict=True)
        )
        squares = [((p - m) / r) ** 2 for p, m, r in zip(np.ogrid[box], middle, radii, strict=True)]
        inside = radius * (1 + rough[box] - np.sqrt(sum(squares)))
        volume[box] = np.maximum(volume[box], rng.uniform(0.3, 1) * _stained(rng, inside, aspect))
    return volume * _texture(rng, aspect)


def _tissue(rng: Random, aspect: float) -> Array:
    size = log_uniform(rng, 2, 10)
    inside = (_field(rng, size, aspect) - rng.uniform(0, 1.6)) * size
    return _stained(rng, inside, aspect) * _texture(rng, aspect)


def _clouds(rng: Random, aspect: float) -> Array:
    return _texture(rng, aspect) ** rng.uniform(1, 2)


_KINDS: list[Callable[[Random, float], Array]] = [
    *(_filaments, _cells, _spots, _tissue, _cells, _filaments, _cells, _clouds)
]


def specimens(count: int, seed: int) -> list[Array]:
    """Volumes of each kind in turn, whose bright parts are near 1."""
    made = []
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        volume = _KINDS[number % len(_KINDS)](rng, log_uniform(rng, 1, 3.5))
        volume = ndimage.gaussian_filter(volume, rng.uniform(0.3, 0.8))
        made.append((volume / np.quantile(volume, 0.9995)).astype(np.float32))
    return made


def drawn_psfs(rng: Random) -> tuple[Array, Array]:
    """A microscope's PSF, and that which its user believes it to have."""
    immersion = rng.choice([1.0, 1.33, 1.515])
    objective = Objective(immersion * rng.uniform(0.6, 0.96), immersion, rng.normal(0, 1))
    pixel = objective.airy_radius(0.5) / log_uniform(rng, 1.2, 4.5 if rng.random() < 0.85 else 8)
    voxel = (objective.axial_radius(0.5) / log_uniform(rng, 1.4, 5), pixel, pixel)
    if rng.random() < 0.15:  # sampled far more coarsely than the optics resolve
        pixel = objective.airy_radius(0.5) / log_uniform(rng, 0.4, 2)
        voxel = (objective.axial_radius(0.5) / log_uniform(rng, 0.6, 1.6), pixel, pixel)
    confocal = (0.46, log_uniform(rng, 0.5, 2.5)) if rng.random() < 0.45 else None
    across = rng.choice([4, 7] if confocal else [12, 16, 20]).item()
    reach = (rng.choice([4, 6] if confocal else [8, 8, 12]).item(), across, across)
    believed = computed_psf(objective, 0.5, voxel, reach, confocal)
    if rng.random() < 0.65:
        return believed, believed
    na, spherical = objective.na * rng.uniform(0.93, 1.02), objective.spherical + rng.normal(0, 0.7)
    return computed_psf(Objective(na, immersion, spherical), 0.5, voxel, reach, confocal), believed


@dataclass(frozen=True)
class Stack:
    """In photons. `blurred` is the expectation of `counts`."""

    truth: Array
    blurred: Array
    counts: Array
    psf: Array


def _crop(rng: Random, bank: list[Array], shape: tuple[int, ...]) -> Array:
    volume = bank[rng.integers(len(bank))]
    volume = np.flip(
        volume.swapaxes(1, rng.integers(1, 3)), tuple(np.flatnonzero(rng.random(3) < 0.5))
    )
    starts = rng.integers(np.subtract(SHAPE, shape) + 1)
    return volume[tuple(slice(a, a + n) for a, n in zip(starts, shape, strict=True))]


def drawn_stack(
    rng: Random, bank: list[Array], psfs: tuple[Array, Array], frame: tuple[int, int, int]
) -> Stack:
    """A stack of a specimen that goes on beyond it. Its gain is a little off, as if measured."""
    psf, believed = psfs
    shape = tuple(np.add(frame, psf.shape) - 1)
    inner = tuple(slice(n // 2, n // 2 + side) for n, side in zip(psf.shape, frame, strict=True))
    while (scene := _crop(rng, bank, shape))[inner].max() < 0.2:
        pass
    while rng.random() < 0.4:
        scene = scene + _crop(rng, bank, shape) * log_uniform(rng, 0.1, 2)
    if rng.random() < 0.3:  # a thin specimen, between planes that are dark
        depths = abs(np.arange(shape[0]) - shape[0] / 2 + rng.normal(0, 2))
        scene = scene * (rng.uniform(0.3, 0.6) * frame[0] - depths).clip(0, 2)[:, None, None]
    blurred = signal.fftconvolve(scene.astype(np.float32), psf.astype(np.float32), "valid").clip(0)
    hazy = np.square(psf).sum() < 0.004
    peak = log_uniform(rng, *((30, 10000) if hazy else (6, 1000 if rng.random() < 0.8 else 10000)))
    scale = peak / max(blurred.max(), 0.02)
    background = log_uniform(rng, 0.1, 10) if rng.random() < 0.8 else peak * rng.uniform(0, 0.7)
    truth, blurred = scene[inner] * scale + background, blurred * scale + background
    gain = rng.lognormal(0, 0.08)
    parts = [(gain * x).astype(np.float32) for x in (truth, blurred, rng.poisson(blurred))]
    return Stack(parts[0], parts[1], parts[2], believed)


@cache
def _bank() -> tuple[list, list]:
    rng = np.random.default_rng(0)
    return specimens(200, 0), [drawn_psfs(rng) for _ in range(500)]


def stacks(seed: int) -> Iterator[tuple[Stack, float]]:
    """Endless stacks, each with its signal."""
    rng, (bank, psfs) = np.random.default_rng(seed), _bank()
    while True:
        stack = drawn_stack(rng, bank, psfs[rng.integers(len(psfs))], FRAME)
        yield stack, schedule.signal_of([stack.counts]) * rng.lognormal(0, 0.2)


def store_table(name: str, table: Array) -> None:
    """Replace one table of the package's schedule for volumes."""
    file = Path(schedule.__file__).with_suffix(".json")
    tables = json.loads(file.read_text()) if file.exists() else {}
    file.write_text(json.dumps(tables | {name: table.astype(float).round(4).tolist()}) + "\n")
