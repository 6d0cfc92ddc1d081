"""Trials for the judge of PSFs: a blurred scene, kernels that may be wrong, and their labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy import fft

from ered_onnx._physics import kernels, tone
from ered_onnx._psf import l0, packed, taps
from ered_onnx._psf.region import Region, smooth
from ered_onnx._psf.selection import grey_region
from ered_onnx._psf.strokes import from_strokes, skewness
from ered_onnx._psf.trial import damping, flaws, trial
from ered_onnx._types import Array
from toolkit.drawn_scenes import log_uniform
from toolkit.everyday_cases import draw_scene
from toolkit.lenses import Response, draw_aperture, draw_slope, draw_subject

_SIDE, _BORDER, _CELL = 160, 16, 8
_WINDOW, _JUDGED = np.s_[16:-16, 16:-16], np.s_[32:-32, 32:-32]
_SCENES = (*["photograph"] * 12, *["text", "night", "graphics", "label"] * 2, "facade", "text")
_SCENES += ("facade", "stars", "cells")
_BLURS = {"shake": 0.4, "line": 0.07, "lens": 0.37, "Gaussian": 0.07, "none": 0.09}
_GRID = (_SIDE, _SIDE)
_DOWN, _ACROSS = fft.fftfreq(_SIDE).astype("f4")[:, None], fft.rfftfreq(_SIDE).astype("f4")
_ROUGHNESS = 4 * (np.sin(np.pi * _DOWN) ** 2 + np.sin(np.pi * _ACROSS) ** 2)
_OFFSETS = np.arange(-6, 6.1, 0.25, dtype=np.float32)[:, None]
_TURNS = [np.exp(2j * np.pi * _OFFSETS * x).astype(np.complex64) for x in (_DOWN.T, _ACROSS)]
#: An int8 plane holds this many times the trial's.
LEVELS = 28
#: One scene in this many is not trained on.
HELD_OUT = 25
#: The largest radius of a blur that counts as none.
IN_FOCUS = 0.8


class _Layer(NamedTuple):
    """The part of a scene that lies at one depth, in front of the layers before it."""

    scene: Array
    cover: Array
    kernel: Array


def _tidy(kernel: Array) -> Array:
    return taps.centred(taps.pruned(kernel.astype(np.float32), 0.005), 51)


def _shake(kind: str, rng: np.random.Generator) -> Array:
    """Draw a line or a shake. Some are long ones, as they look in a reduced image."""
    length, seed = rng.uniform(4, 25) if rng.random() < 0.8 else rng.uniform(25, 44), 1 << 30
    if kind == "line":
        kernel = kernels.line(length, rng.uniform(0, 180))
    else:
        kernel = kernels.shake(length, int(rng.integers(seed)))
    return _tidy(smooth(np.pad(kernel, 2), rng.uniform(0.4, 1)) if rng.random() < 0.45 else kernel)


def _radius(kernel: Array) -> float:
    """Return the radius of the disk that spreads light as far as this kernel does."""
    offsets = np.indices(kernel.shape) - taps.centroid(kernel)[:, None, None]
    return float(np.sqrt(2 * (offsets**2 * kernel).sum()))


def _straightened(kernel: Array) -> Array:
    """Return the line with this kernel's direction and spread."""
    places = np.indices(kernel.shape).reshape(2, -1)
    spreads, axes = np.linalg.eigh(np.cov(places, aweights=kernel.ravel(), bias=True))
    return _tidy(
        kernels.line(np.sqrt(12 * spreads[1]), np.degrees(np.arctan2(-axes[0, 1], axes[1, 1])))
    )


def _spoilt(kernel: Array, rng: np.random.Generator) -> Array:
    """Give a kernel an estimate's flaws: uneven, thick, thin, turned, cut, doubled or speckled."""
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
    return taps.centred(taps.pruned(kernel, 0.02), 51)


def _fitted(region: Region, rng: np.random.Generator) -> Array:
    """Estimate a kernel quickly. Its errors are the hardest to see, since they suit the scene."""
    if abs(skew := skewness(region)) > 0.3 and rng.random() < 0.4:
        kernel = from_strokes(region, 27, skew < 0)
    else:
        kernel = l0.coarse_to_fine(l0.Pyramid(region), int(rng.integers(1, 5)), 0, 33)
    return taps.centred(kernel)


def _scene(photographs: list[Path], rng: np.random.Generator) -> Array:
    """Draw a sharp scene. Some are enlarged, since a camera's own pixels are softer than BSDS's."""
    kind = _SCENES[rng.integers(len(_SCENES))]
    side = int(rng.integers(90, 150)) if kind == "photograph" and rng.random() < 0.2 else _SIDE
    scene = draw_scene(kind, photographs, side, rng).astype(np.float32)
    scene = cv2.resize(scene, _GRID, interpolation=cv2.INTER_CUBIC).clip(0)
    exposure = min(rng.uniform(0.3, 2), 1) if rng.random() < 0.9 else rng.uniform(1, 1.5)
    return smooth(scene, rng.uniform(0.1, 0.7)) * np.float32(exposure)


def _layers(blur: str, photographs: list[Path], rng: np.random.Generator) -> list[_Layer]:
    """Draw a scene and its blur: one for all of it, one that drifts, or two with a step between."""
    scene, whole, depth = _scene(photographs, rng), np.ones(_GRID, np.float32), rng.random()
    if blur == "none":
        return [_Layer(scene, whole, taps.DELTA)]
    if blur in ("shake", "line"):
        kernel, depth = _shake(blur, rng), 3.5 * depth
        turn = cv2.getRotationMatrix2D(np.array(kernel.shape[::-1]) // 2 + 4.0, rng.normal(0, 8), 1)
        near = _tidy(
            cv2.warpAffine(np.pad(kernel, 4), turn, np.add(kernel.shape[::-1], 8).tolist())
        )
        far = taps.DELTA
    else:
        shape = draw_aperture(rng) if blur == "lens" else lambda r: kernels.gaussian(r / 2)
        radius = log_uniform(1.5, 10 if blur == "lens" else 6.5, rng)
        radii = radius, radius * rng.uniform(0.7, 0.95), log_uniform(1, 9, rng)
        kernel, near, far = (_tidy(shape(r)) for r in radii)
        far = far if rng.random() < 0.4 else taps.DELTA
    if depth > 0.55:
        return [_Layer(scene, whole, kernel)]
    if depth > 0.38:
        return [_Layer(scene, whole, kernel), _Layer(scene, draw_slope(_SIDE, rng), near)]
    front = _scene(photographs, rng) if rng.random() < 0.75 else scene
    behind, before = (kernel, far) if rng.random() < 0.65 else (far, kernel)
    return [_Layer(scene, whole, behind), _Layer(front, draw_subject(_SIDE, rng), before)]


def _transfer(kernel: Array) -> Array:
    return fft.rfft2(packed.wrapped(kernel, _GRID))


def _exposed(layers: Sequence[_Layer], response: Response) -> Array:
    """Return the image of these layers, each blurred in linear light by its own kernel."""
    total: Array = np.zeros((), np.float32)
    for scene, cover, kernel in layers:
        planes = np.dstack([response.decode(scene) * cover[..., None], cover]).transpose(2, 0, 1)
        planes = fft.irfft2(fft.rfft2(planes) * _transfer(kernel)) if kernel.size > 1 else planes
        total = planes[:-1] + (1 - planes[-1]) * total
    return response.encode(np.ascontiguousarray(total.transpose(1, 2, 0)))


def _stored(image: Array, rng: np.random.Generator) -> Array:
    """Add noise, sharpening, rounding and JPEG, as a camera does, and sometimes a hole of NaN."""
    noise: Array = rng.standard_normal((_SIDE, _SIDE, 1), np.float32)
    if rng.random() < 0.35:
        noise = 1.5 * smooth(noise, rng.uniform(0.5, 1.2))[..., None]
    noise *= log_uniform(0.3, 4 if rng.random() < 0.83 else 16, rng) / 255
    image = image + noise
    if rng.random() < 0.25:
        image += rng.uniform(0.2, 1) * (image - smooth(image, rng.uniform(0.7, 1.5)))
    levels: Any = (255 * image).clip(0, 255).round().astype(np.uint8)
    if rng.random() < 0.28:
        options = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(70, 97))]
        levels = cv2.imdecode(cv2.imencode(".jpg", levels, options)[1], cv2.IMREAD_COLOR)
    observed = levels / np.float32(255)
    if rng.random() < 0.12:
        top, left = rng.integers(1, _SIDE - 40, 2)
        observed[top : top + rng.integers(8, 30), left : left + rng.integers(20, 100)] = np.nan
    return observed


def _cells(plane: Array) -> Array:
    return cv2.resize(plane[_JUDGED], None, None, 1 / _CELL, 1 / _CELL, cv2.INTER_AREA)


class _Truth:
    """A scene in grey with no noise or clipping, sharp and blurred, to score kernels against."""

    def __init__(self, layers: list[_Layer], response: Response, curved: bool) -> None:
        grey = [x._replace(scene=x.scene.clip(0, 1).mean(2, keepdims=True)) for x in layers]
        self.blurred = _exposed(grey, response)[..., 0]
        self.sharp = _exposed([x._replace(kernel=taps.DELTA) for x in grey], response)[..., 0]
        self._curve = tone.SRGB if curved else tone.NONE
        self._y, self._x = (fft.rfft2(self._curve.decode(x)) for x in (self.blurred, self.sharp))

    def _encoded(self, spectrum: Array) -> Array:
        return self._curve.encode(fft.irfft2(spectrum).clip(0, 1))

    def errors(self, kernel: Array, noise: float) -> list[Array]:
        """Return each cell's squared error at the best shift: of the result, and of the blur."""
        blur = _transfer(kernel)
        sharpened = self._y * blur.conj() / (abs(blur) ** 2 + damping(noise) * _ROUGHNESS)
        match = (_TURNS[0] @ (sharpened * self._x.conj() * _ROUGHNESS) @ _TURNS[1].T).real
        down, across = np.unravel_index(match.argmax(), match.shape)
        blur = blur * np.outer(_TURNS[0][down], _TURNS[1][across]).conj()
        misfit = _cells((self._encoded(self._x * blur) - self.blurred) ** 2)
        # The product counts the misfit as noise, which damps a poor kernel's rings.
        weight = damping(np.sqrt(noise**2 + 0.3 * min(misfit.mean(), 1e-4)).item())
        result = self._encoded(self._y * blur.conj() / (abs(blur) ** 2 + weight * _ROUGHNESS))
        return [_cells((result - self.sharp) ** 2), misfit]


def _offered(blur: str, true: Array, region: Region, rng: np.random.Generator) -> list[Array]:
    """Return four kernels such as the search offers: right, nearly right, and wrong."""

    def disk(radius: float) -> Array:
        return _tidy(kernels.disk(float(np.clip(radius, 1.2, 12))))

    radius, any_disk = _radius(true), disk(log_uniform(1.2, 10, rng))
    gaussian = _tidy(kernels.gaussian(np.clip(radius * rng.lognormal(-0.75, 0.25), 0.7, 4)))
    if blur == "none":
        blob = _spoilt(smooth(np.pad(taps.DELTA, 4), rng.uniform(0.4, 1.3)), rng)
        other = _fitted(region, rng) if rng.random() < 0.3 else _shake("line", rng)
        return [
            blob,
            any_disk,
            disk(rng.uniform(1.2, 2.5)),
            other if rng.random() < 0.7 else gaussian,
        ]
    if blur in ("shake", "line"):
        second = _fitted(region, rng) if rng.random() < 0.5 else _spoilt(true, rng)
        others = [_straightened(true), disk(radius * rng.uniform(0.3, 1)), gaussian]
        others += [_shake("shake", rng), _spoilt(true, rng)]
        return [true, second, _spoilt(true, rng), others[rng.integers(len(others))]]
    right = disk(radius * rng.lognormal(-0.01, 0.03)) if blur == "lens" else true
    near = disk(radius * np.exp(rng.choice([-1, 1]) * rng.uniform(0.06, 0.3)))
    false = disk(radius * rng.uniform(0.4, 0.65)) if rng.random() < 0.5 else any_disk
    if rng.random() < 0.25:
        return [right, near, false, _fitted(region, rng)]
    others = [
        gaussian,
        gaussian,
        _spoilt(true, rng),
        _shake("line", rng),
        disk(rng.uniform(1.2, 9)),
    ]
    return [right, near, false, others[rng.integers(len(others))]]


def draw_trials(number: int, photographs: list[Path]) -> dict[str, Array]:
    """Return four kernels' trials on one scene, and what each kernel really does to it."""
    rng = np.random.default_rng([2, number])
    blur = str(rng.choice(list(_BLURS), p=list(_BLURS.values())))
    layers, curved = (
        _layers(blur, photographs, rng),
        rng.random() < (0.65 if blur == "lens" else 0.5),
    )
    response = Response(curved, rng)
    region = grey_region(_stored(_exposed(layers, response), rng), 0.99)
    assert region
    truth, noise = _Truth(layers, response, curved), max(region.noise(), 1e-3)
    blurs = [layer.kernel for layer in layers if layer.kernel.size > 1] or [taps.DELTA]
    true = blurs[rng.integers(len(blurs))]
    offered = _offered(blur, true, region, rng)
    shown = [trial(region[_WINDOW], kernel, _BORDER) for kernel in offered]
    offered = [taps.aligned(kernel, true) if blur == "shake" else kernel for kernel in offered]
    after, misfit = np.array([truth.errors(kernel, noise) for kernel in offered]).swapaxes(0, 1)
    before, floor = _cells((truth.blurred - truth.sharp) ** 2), 0.2 * noise**2 + 1e-5
    best = np.min([truth.errors(kernel, noise)[0] for kernel in blurs], 0)
    front = _cells(layers[-1].cover)
    radii = (1 - front) * _radius(layers[0].kernel) + front * _radius(layers[-1].kernel)
    detail = _cells((truth.sharp - smooth(truth.sharp, 1.5)) ** 2) / floor
    found = {
        "judged": shown[0].judged[::_CELL, ::_CELL],
        "numbers": [np.hstack([x.numbers, flaws(x.planes, x.judged)]) for x in shown],
        "effect": [x.curve_effect * (true.size > 1) for x in shown],
        "after": after + floor,
        "misfit": misfit + 1e-6,
        # Of each cell: its error as it is and with the true kernels, its blur, and its detail.
        "scene": [before + floor, best + floor, radii, detail],
        "kind": [curved, blur in ("lens", "Gaussian"), blur in ("shake", "line")],
    }
    planes = (LEVELS * np.array([x.planes for x in shown])).round().clip(-127, 127).astype(np.int8)
    return {"planes": planes} | {name: np.array(x, np.float32) for name, x in found.items()}
