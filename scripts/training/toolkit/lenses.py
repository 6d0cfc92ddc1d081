"""What real lenses and cameras do that a plain disk and sRGB's curve do not."""

from collections.abc import Callable

import cv2
import numpy as np

from ered_onnx._physics import tone
from ered_onnx._psf.region import smooth
from ered_onnx._types import Array
from toolkit.drawn_scenes import log_uniform

_FINE = 4  # samples along a pixel's side


def draw_aperture(rng: np.random.Generator) -> Callable[[float], Array]:
    """Draw a lens, and return the function that gives its defocus PSF of any radius.

    The opening may have blades, be squeezed as in a corner of the frame, have a bright or a dim
    rim, and be lit unevenly.
    """
    blades, straight = int(rng.integers(5, 10)), rng.random() * (rng.random() < 0.4)
    turn, squeeze = rng.uniform(0, 2 * np.pi), 1 + abs(rng.normal(0, 0.06))
    rim, power = rng.choice([0, rng.uniform(-0.6, 0), rng.uniform(0, 1.5)]), rng.uniform(2, 8)
    tilt, edge = rng.normal(0, 0.12), rng.uniform(0.01, 0.1)

    def psf(radius: float) -> Array:
        side = 2 * int(1.25 * radius + 1.5) + 1
        x = ((np.arange(_FINE * side) + 0.5) / _FINE - side / 2) / radius
        place = (x + 1j * x[:, None]) * np.exp(1j * turn)
        place = place.real * squeeze + 1j * place.imag / squeeze
        sector = np.angle(place) % (2 * np.pi / blades) - np.pi / blades
        polygon = np.cos(sector) / np.sinc(1 / blades)
        distance = abs(place) * (1 + straight * (polygon - 1))
        light = (1 + rim * distance.clip(0, 1) ** power) * (1 + tilt * place.real).clip(0)
        light *= (0.5 + (1 - distance) / (3 * edge)).clip(0, 1)
        kernel = light.reshape(side, _FINE, side, _FINE).sum((1, 3))
        return (kernel / kernel.sum()).astype(np.float32)

    return psf


class Response:
    """A camera's tone curve: sRGB's or a gamma, often with more contrast in the middle tones."""

    def __init__(self, curved: bool, rng: np.random.Generator) -> None:
        curve = tone.named(rng.uniform(1.8, 2.8) if rng.random() < 0.3 else "srgb")
        self._curve = curve if curved else tone.NONE
        self._contrast = rng.uniform(0.1, 0.7) * (curved and rng.random() < 0.45)

    def encode(self, light: Array) -> Array:
        stored = self._curve.encode(light)
        if not self._contrast:
            return stored
        inside = stored.clip(0, 1)
        return stored + self._contrast * inside * (1 - inside) * (2 * inside - 1)

    def decode(self, stored: Array) -> Array:
        if self._contrast:
            levels = np.linspace(0, 1, 64)
            bent = levels + self._contrast * levels * (1 - levels) * (2 * levels - 1)
            stored = stored + np.interp(stored, bent, levels - bent).astype(np.float32)
        return self._curve.decode(stored)


def draw_subject(side: int, rng: np.random.Generator) -> Array:
    """Draw the mask of what is at another depth: an ellipse, a half-plane, or a ragged area."""
    kind, mask = rng.random(), np.zeros((side, side), np.float32)
    if kind < 0.45:
        centre = rng.integers(side // 4, 3 * side // 4, 2).tolist()
        size = log_uniform(0.06, 0.4, rng) * side
        axes = [round(size * rng.uniform(0.7, 1.4)) for _ in range(2)]
        cv2.ellipse(mask, centre, axes, rng.uniform(0, 180), 0, 360, 1, -1)
    elif kind < 0.8:
        mask[draw_slope(side, rng) > rng.uniform(0.4, 0.75)] = 1
    else:
        field = smooth(rng.standard_normal((side, side), np.float32), side / 12)
        mask[field > np.quantile(field, rng.uniform(0.5, 0.85))] = 1
    return smooth(mask, 0.6)


def draw_slope(side: int, rng: np.random.Generator) -> Array:
    """A ramp from 0 to 1 across the image, in any direction."""
    angle, x = rng.uniform(0, 2 * np.pi), np.linspace(-0.6, 0.6, side)
    return (0.5 + x * np.cos(angle) + x[:, None] * np.sin(angle)).clip(0, 1).astype(np.float32)
