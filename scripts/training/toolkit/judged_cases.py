"""Trials for the judge of PSFs: a blurred scene, a kernel that may be wrong, and labels."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from scipy import fft

from ered_onnx._physics import kernels, tone
from ered_onnx._psf import l0, packed, taps
from ered_onnx._psf.region import Region, smooth
from ered_onnx._psf.selection import grey_region
from ered_onnx._psf.strokes import from_strokes, skewness
from ered_onnx._psf.trial import damping, trial
from ered_onnx._types import Array
from toolkit.drawn_scenes import log_uniform
from toolkit.everyday_cases import draw_scene

_SIDE, _WINDOW, _BORDER, CELL = 160, 128, 16, 8
_SCENES = (*["photograph"] * 8, *["text"] * 3, *["night", "graphics"] * 2, "stars", "cells")
_GRID = (_SIDE + 2 * _BORDER,) * 2
_DOWN, _ACROSS = fft.fftfreq(_GRID[0]).astype("f4")[:, None], fft.rfftfreq(_GRID[1]).astype("f4")
_ROUGHNESS = 4 * (np.sin(np.pi * _DOWN) ** 2 + np.sin(np.pi * _ACROSS) ** 2)
_OFFSETS = np.arange(-6, 6.1, 0.25, dtype=np.float32)
_TURNS = (
    np.exp(2j * np.pi * _OFFSETS[:, None] * _DOWN.T),
    np.exp(2j * np.pi * _OFFSETS[:, None] * _ACROSS),
)
#: An int8 plane holds this many times the trial's.
LEVELS = 28


def _kernel(rng: np.random.Generator) -> Array:
    kind = rng.choice(5, p=[0.5, 0.14, 0.12, 0.08, 0.16])
    if kind == 0:
        kernel = kernels.shake(rng.uniform(4, 25), int(rng.integers(1 << 30)))
    elif kind == 1:
        kernel = kernels.line(rng.uniform(4, 22), rng.uniform(0, 180))
    elif kind == 2:
        kernel = kernels.disk(log_uniform(1.3, 7, rng))
    else:
        kernel = kernels.gaussian(log_uniform(0.9, 3, rng)) if kind == 3 else taps.DELTA
    kernel = kernels.normalised(kernel).astype(np.float32)
    if kind < 2 and rng.random() < 0.4:
        kernel = smooth(np.pad(kernel, 2), rng.uniform(0.4, 1))
    return taps.centred(taps.pruned(kernel, 0.005), 31)


def _spoilt(kernel: Array, rng: np.random.Generator) -> Array:
    """With the flaws of an estimate: uneven, thick or thin, turned, cut, doubled or speckled."""
    kernel, amount = np.pad(kernel, 5), rng.uniform(0.2, 1)
    for flaw in rng.choice(7, rng.integers(1, 4)):
        field = rng.standard_normal(kernel.shape).astype(np.float32)
        if flaw == 0:
            field = smooth(field, log_uniform(0.5, 5, rng))
            kernel = kernel * np.exp(amount * field / field.std())
        elif flaw == 1:
            kernel = smooth(kernel, 0.3 + amount)
        elif flaw == 2:
            kernel = kernel ** (1 + amount)
        elif flaw == 3:
            middle = (kernel.shape[1] // 2, len(kernel) // 2)
            turn, zoom = rng.normal(0, 15 * amount), np.exp(rng.normal(0, 0.2 * amount))
            matrix = cv2.getRotationMatrix2D(middle, turn, zoom)
            kernel = cv2.warpAffine(kernel, matrix, kernel.shape[::-1])
        elif flaw == 4:
            peak = np.reshape(np.unravel_index(kernel.argmax(), kernel.shape), (2, 1, 1))
            distance = np.hypot(*(np.indices(kernel.shape) - peak))
            kernel = kernel * (distance < 1 + (1.1 - amount) * taps.extent(kernel))
        elif flaw == 5:
            kernel = kernel + 0.6 * amount * np.roll(kernel, rng.integers(-5, 6, 2), (0, 1))
        else:
            specks = (field - 1).clip(0) * smooth(kernel, log_uniform(1, 6, rng))
            kernel = kernel / kernel.sum() + 0.6 * amount * specks / (specks.sum() + 1e-9)
    return taps.centred(taps.pruned(kernel, 0.02), 35)


def _fitted(region: Region, rng: np.random.Generator) -> Array:
    """A quick estimate, whose errors are the hardest to see: they suit the scene."""
    if abs(skew := skewness(region)) > 0.3 and rng.random() < 0.4:
        kernel = from_strokes(region, 27, skew < 0)
    else:
        kernel = l0.coarse_to_fine(l0.Pyramid(region), int(rng.integers(1, 5)), 0, 33)
    return taps.centred(kernel)


def _observed(scene: Array, kernel: Array, curved: bool, rng: np.random.Generator) -> Array:
    """As a camera and a file leave it, with NaN for holes."""
    curve = tone.named(rng.uniform(1.8, 2.8) if rng.random() < 0.3 else "srgb")
    curve = curve if curved else tone.NONE
    blurred = curve.encode(cv2.filter2D(curve.decode(scene), -1, kernel[::-1, ::-1].copy()))
    blurred = blurred[_BORDER:-_BORDER, _BORDER:-_BORDER]
    noise: Array = rng.standard_normal((_SIDE, _SIDE, 1), np.float32)
    if rng.random() < 0.25:
        noise = 1.5 * smooth(noise, rng.uniform(0.5, 1))[..., None]
    blurred = blurred + log_uniform(0.4, 4 if rng.random() < 0.8 else 16, rng) / 255 * noise
    if rng.random() < 0.1:
        blurred += rng.uniform(0.2, 0.8) * (blurred - smooth(blurred, 1))
    levels = (255 * blurred).clip(0, 255).round().astype(np.uint8)
    if rng.random() < 0.2:
        options = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(70, 97))]
        levels = cv2.imdecode(cv2.imencode(".jpg", levels, options)[1], cv2.IMREAD_COLOR)
    observed = levels / np.float32(255)
    if rng.random() < 0.15:
        top, left = rng.integers(1, _SIDE - 40, 2)
        observed[top : top + rng.integers(8, 30), left : left + rng.integers(20, 100)] = np.nan
    return observed


def _errors(scene: Array, true: Array, used: Array, weight: float) -> list[Array]:
    """Squared errors with no noise, at the best shift: of the result, and of the blur's model."""
    used = taps.aligned(used, true) if used.size > 1 else used
    blur, model = (fft.rfft2(packed.wrapped(kernel, _GRID)) for kernel in (true, used))
    passed = blur * model.conj() / (abs(model) ** 2 + weight * _ROUGHNESS)
    match = (_TURNS[0] @ (abs(scene) ** 2 * _ROUGHNESS * passed) @ _TURNS[1].T).real
    down, across = np.unravel_index(match.argmax(), match.shape)
    shift = np.outer(_TURNS[0][down], _TURNS[1][across])
    errors = (passed * shift - 1, blur * shift - model)
    return [fft.irfft2(scene * error)[_BORDER:, _BORDER:] ** 2 for error in errors]


def draw_trials(number: int, photographs: list[Path]) -> Iterator[dict[str, Array]]:
    """A few kernels' trials on one scene. Every third scene has an estimated kernel among them."""
    rng = np.random.default_rng([1, number])
    scene = draw_scene(_SCENES[number % len(_SCENES)], photographs, _GRID[0], rng)
    scene = smooth(scene.astype(np.float32), rng.uniform(0.1, 0.7)) * np.float32(
        min(rng.uniform(0.4, 2), 1)
    )
    true, curved = _kernel(rng), rng.random() < 0.5
    region = grey_region(_observed(scene, true, curved, rng), 0.99)
    assert region
    other = _kernel(rng)
    blob = _spoilt(smooth(np.pad(taps.DELTA, 4), rng.uniform(0.4, 1.3)), rng)
    used = [true, _spoilt(true, rng), other if rng.random() < 0.3 else _spoilt(true, rng)]
    used = [blob, _spoilt(other, rng)] if true.size == 1 else used
    used[1:2] = [_fitted(region, rng)] * 2 if number % 3 == 0 else used[1:2]
    sharp = fft.rfft2(scene.clip(0, 1).mean(2))
    noise = max(region.noise(), 1e-3)
    before = _errors(sharp, true, taps.DELTA, 0)[0]
    for kernel in used:
        top, left = rng.integers(0, _SIDE - _WINDOW + 1, 2)
        window = np.s_[top : top + _WINDOW, left : left + _WINDOW]
        shown = trial(region[window], kernel, _BORDER)
        cells = [
            cv2.resize(
                x[window][_BORDER:-_BORDER, _BORDER:-_BORDER],
                None,
                None,
                1 / CELL,
                1 / CELL,
                cv2.INTER_AREA,
            )
            for x in (before, *_errors(sharp, true, kernel, damping(noise)))
        ]
        floors = np.array([0.2 * noise**2 + 1e-5] * 2 + [1e-6])[:, None, None]
        yield {
            "planes": (LEVELS * shown.planes).round().clip(-127, 127).astype(np.int8),
            "judged": shown.judged[::CELL, ::CELL].copy(),
            "numbers": shown.numbers,
            "errors": (np.array(cells) + floors).astype(np.float32),
            "curve": np.array([curved, shown.curve_effect * (true.size > 1)], np.float32),
            "source": np.array([number, kernel is true, number % 3 == 0 and kernel is used[1]]),
        }
