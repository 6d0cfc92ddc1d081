"""Stationary noise of every family of spectra, for fitting the estimator and the solver."""

from collections.abc import Callable

import cv2
import numpy as np
from scipy.fft import irfft2, rfft2

from ered_onnx._types import Array
from toolkit.drawn_scenes import log_uniform

Random = np.random.Generator


def _angle(rng: Random) -> float:
    """Draw a direction, which is along the rows or the columns more often than not."""
    return float(rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)]))


def _blurred(u: Array, v: Array, rng: Random) -> Array:
    width = log_uniform(0.4, 3, rng)
    other = width if rng.random() < 0.55 else log_uniform(0.2, 3, rng)
    return np.exp(-2 * np.pi**2 * ((width * u) ** 2 + (other * v) ** 2))


def _smeared(u: Array, v: Array, rng: Random) -> Array:
    length = log_uniform(1.5, rng.choice([8, 40]), rng)
    shapes = np.sinc(length * u), 1 / np.hypot(1, length * np.sin(np.pi * u))
    return [*shapes, np.exp(-((length * u) ** 2))][rng.integers(3)]


def _back_projected(u: Array, v: Array, rng: Random) -> Array:
    radius, edge = np.hypot(u, v), rng.uniform(0.2, 0.7)
    windows = (
        np.cos(np.pi / 2 * np.minimum(radius / edge, 1)),
        np.exp(-((1.6 * radius / edge) ** 2)),
    )
    streaks = 1 + rng.choice([0, rng.uniform(0, 0.8)]) * (u**2 - v**2) / (radius**2 + 1e-9)
    window = abs(windows[rng.integers(2)]) ** rng.uniform(0.5, 2)
    return np.sqrt((radius + rng.uniform(0, 0.02)) * streaks) * window


def _band(u: Array, v: Array, rng: Random) -> Array:
    middle, width = rng.uniform(0.07, 0.45), log_uniform(0.01, 0.12, rng)
    if rng.random() < 0.45:
        return np.exp(-(((np.hypot(u, v) - middle) / width) ** 2) / 2)
    return np.exp(-(((abs(u) - middle) / width) ** 2 + (v / log_uniform(0.02, 1, rng)) ** 2) / 2)


def _power_law(u: Array, v: Array, rng: Random) -> Array:
    return (np.hypot(u, v) + log_uniform(0.005, 0.1, rng)) ** -rng.uniform(0.3, 1)


def _sharpened(u: Array, v: Array, rng: Random) -> Array:
    low = np.exp(-2 * np.pi**2 * log_uniform(0.5, 2, rng) ** 2 * (u**2 + v**2))
    return (1 - rng.uniform(0.5, 1) * low) * np.exp(-rng.uniform(0, 8) * (u**2 + v**2))


def _any_filter(u: Array, v: Array, rng: Random) -> Array:
    places, taps = rng.normal(0, rng.uniform(0.6, 2), (5, 2)), rng.normal(0.5, 1, 5)
    phases = [2 * np.pi * (a * u + b * v) for a, b in places]
    real, imaginary = (
        sum(t * f(x) for t, x in zip(taps, phases, strict=True)) for f in (np.cos, np.sin)
    )
    return np.asarray(np.hypot(real, imaginary))


#: Each gives the amplitude at frequencies u and v, and has its share of the draws.
FILTERS: dict[Callable[[Array, Array, Random], Array], float] = {
    _blurred: 0.28,
    _smeared: 0.19,
    _back_projected: 0.15,
    _band: 0.12,
    _power_law: 0.1,
    _sharpened: 0.07,
    _any_filter: 0.09,
}


def draw_amplitudes(side: int, rng: Random) -> Array:
    """Draw the square root of a spectrum of mean 1, on the grid of a real Fourier transform."""
    down, across = np.fft.fftfreq(side)[:, None].astype("f4"), np.fft.rfftfreq(side).astype("f4")
    power = np.zeros((side, len(across)), np.float32)
    for number in range(1 + (rng.random() < 0.15)):
        cos, sin = (float(f(angle)) for angle in [_angle(rng)] for f in (np.cos, np.sin))
        family = list(FILTERS)[rng.choice(len(FILTERS), p=list(FILTERS.values()))]
        part = family(cos * across + sin * down, cos * down - sin * across, rng) ** 2
        power += part / part.mean() * (rng.random() if number else 1)
    power += rng.choice([0, log_uniform(0.002, 0.6, rng)])
    return np.sqrt(power / power.mean())


def filtered_noise(amplitudes: Array, rng: Random) -> Array:
    """Draw Gaussian noise whose spectrum is the square of `amplitudes`."""
    white = rng.standard_normal((len(amplitudes),) * 2, np.float32)
    return np.asarray(irfft2(rfft2(white) * amplitudes, white.shape))


def resampled_noise(side: int, rng: Random) -> Array:
    """Draw white noise that was enlarged, turned or shifted, as in a stack of aligned frames."""
    zoom, turn = rng.choice([1, log_uniform(1.1, 4, rng), 2]), rng.choice([0, rng.uniform(-45, 45)])
    warp = cv2.getRotationMatrix2D((0, 0), turn, zoom) + [[0, 0, rng.uniform(0.25, 0.75)]] * 2
    how = [cv2.INTER_LINEAR, cv2.INTER_CUBIC, cv2.INTER_NEAREST][rng.integers(3) if zoom > 1 else 0]
    white = rng.standard_normal((side, side), np.float32)
    noise = cv2.warpAffine(white, warp, (side, side), flags=how, borderMode=cv2.BORDER_WRAP)
    return noise / noise.std()


def speckle(side: int, rng: Random) -> Array:
    """Draw the speckle of a coherent image, as its amplitude or compressed by a logarithm."""
    widths = log_uniform(0.6, 3, rng), log_uniform(0.5, 2, rng)
    fields = rng.standard_normal((side, side, 2 * rng.choice([1, 1, 2])), np.float32)
    intensity = (cv2.GaussianBlur(fields, (0, 0), widths[0], None, widths[1]) ** 2).mean(2)
    intensity /= intensity.mean()
    noise = (
        np.log(intensity + log_uniform(1e-4, 0.1, rng)) if rng.random() < 0.7 else intensity**0.5
    )
    return (noise - noise.mean()) / noise.std()


def hum(side: int, rng: Random) -> Array:
    """Draw one to three plane waves, whose phase may drift from row to row, over white noise."""
    rows, cols = np.indices((side, side), np.float32)
    noise = log_uniform(0.03, 1, rng) * rng.standard_normal((side, side), np.float32)
    drift = np.cumsum(rng.normal(0, rng.choice([0, 0, 0.15]), (side, 1)), 0).astype(np.float32)
    for _ in range(rng.integers(1, 4)):
        angle, frequency = rng.uniform(0, np.pi), log_uniform(0.06, 0.5, rng)
        along = float(np.cos(angle)) * cols + float(np.sin(angle)) * rows
        noise += rng.uniform(0.4, 1.4) * np.cos(2 * np.pi * frequency * along + drift)
    return noise / noise.std()


def screened(plane: Array, rng: Random) -> tuple[Array, Array]:
    """Print a plane with a halftone screen and scan it. Return the tones meant, and the scan."""
    side, period = len(plane), log_uniform(2.8, 10, rng)
    rows, cols = np.indices((2 * side, 2 * side), np.float32) * np.float32(np.pi / period)
    angle = rng.choice([np.pi / 4, rng.uniform(0, np.pi / 2)])
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    spots = np.cos(cos * cols + sin * rows) + np.cos(cos * rows - sin * cols) * (rng.random() < 0.9)
    tones = cv2.resize(plane.clip(0, 1), None, fx=2, fy=2)
    steps = np.quantile(spots[::7, ::5], np.linspace(0, 1, 256)).astype(np.float32)
    dots = (steps[(255 * tones).astype(np.uint8)] > spots).astype(np.float32)
    ink, paper, width = rng.uniform(0, 0.2), rng.uniform(0.75, 1), rng.uniform(0.3, 1)
    scan = cv2.GaussianBlur(cv2.resize(dots, (side, side), interpolation=3), (0, 0), width)
    meant = cv2.GaussianBlur(plane.clip(0, 1), (0, 0), width)
    grain = log_uniform(0.002, 0.025, rng) * rng.standard_normal(scan.shape, np.float32)
    return ink + (paper - ink) * meant, ink + (paper - ink) * scan + grain
