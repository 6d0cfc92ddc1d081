"""Measuring the power spectrum of an image's noise: on a blank area, or among its texture.

The second is SpectrumNet's estimate, whose card is `models/spectrum-net.md`.
"""

import math
from dataclasses import dataclass

import numpy as np

from ered_onnx._engine.estimators import shipped_session
from ered_onnx._measures import periodograms
from ered_onnx._physics.spectrum import RADIUS, SHARES, SIDE, NoiseSpectrum
from ered_onnx._physics.whitening import FREQUENCIES, CameraNoise, to_opponent
from ered_onnx._types import Array

MODEL = "spectrum-net"
# As an image of about 96×96 pixels has. With fewer, only a spectrum that is asked for is estimated.
_FEWEST_WINDOWS = 24
# A measured spectrum is smoothed until each of its values is a mean of about this many.
_ENOUGH_VALUES = 40
_STRONG = 6 / 255  # the level of a camera's noise that the network would not miss
# Lettering passes for noise of at least this deviation, and has this share of bare paper.
_INKED, _PAPER = 15 / 255, 0.28
_PEAKS, _IN_PEAKS = 18, 0.65  # so many frequencies hold this share of a screen's power
_FROM_CHROMA = 2.5  # in log odds
_CERTAIN = (
    0.85  # the probability from which such noise counts. A mistake costs an image its texture
)
_VERY_STRONG, _VERY_CERTAIN = 30 / 255, 0.98  # a mistake about such noise costs it everything
# A camera's model is kept, for its curve and its single call, unless the noise is this many times
# as strong as it says, or differs between directions by this share of its level.
_STRONGER, _DIRECTED = 1.2, 0.25
# The spread of white noise's levels over their mean: at least, and times the root of its pixels.
_FLAT, _CHANCE = 0.13, 8


@dataclass(frozen=True)
class SpectrumEstimate:
    #: That the image has stationary noise which is not white.
    probability: float
    #: What its noise is, where white is 1.
    spectrum: NoiseSpectrum


def _luma_and_chroma(patches: Array) -> list[Array]:
    """Split N×h×w[×3] patches into those of the luma and, if any, those of both chromas."""
    if patches.ndim == 3:
        return [patches]
    luma, *chromas = np.moveaxis(to_opponent(patches), 3, 0)
    return [luma, np.concatenate(chromas)]


def _symmetric(power: Array) -> Array:
    """Make the first and the last column equal their mirror images, as in any real image."""
    power[:, [0, -1]] = (power + power[-np.arange(SIDE) % SIDE])[:, [0, -1]] / 2
    return power


def _is_lettering(windows: Array, power: Array) -> bool:
    """Whether what passes for strong noise of this power is ink on paper.

    Many of a window's values then lie together at one end of its range. So do those of a halftone
    screen, but that has its power in a few peaks.
    """
    parts = np.sort(SHARES * power, None)
    if parts.sum() < _INKED**2 or parts[-_PEAKS:].sum() > _IN_PEAKS * parts.sum():
        return False
    values = windows[:100].reshape(-1, SIDE**2)
    low, high = np.quantile(values, (0.05, 0.95), axis=1, keepdims=True)
    near = 0.3 * values.std(1, keepdims=True)
    piled = np.maximum((values < low + near).mean(1), (values > high - near).mean(1))
    return bool(np.median(piled) > _PAPER)


def _plane_estimate(patches: Array, is_chroma: bool) -> tuple[float, Array] | None:
    """Run the network on N×h×w patches. Return the log odds of such noise, and its power."""
    windows = periodograms.draw_windows(patches)
    windows = windows[np.isfinite(windows).all((1, 2))]
    # Small type is as even as noise, but leaves whole lines of bare paper.
    bare = [(np.ptp(windows, axis) == 0).any(1) for axis in (1, 2)]
    blank = periodograms.has_blank(windows) | bare[0] | bare[1]
    if (~blank).sum() < 6:
        return None
    features, whole, calm = periodograms.describe(windows[~blank], float(blank.mean()), is_chroma)
    share, odds = shipped_session(MODEL).run_all({"features": features[None], "whole": whole[None]})
    enough = (~blank).sum() >= _FEWEST_WINDOWS
    power = np.exp(calm + share[0].astype(float).clip(-30, 3))
    power[0, 0] = (power[0, 1] + power[1, 0]) / 2  # the windows have lost their means
    credible = enough and not _is_lettering(windows[~blank], power)
    return float(odds[0] if credible else min(odds[0], 0)), _symmetric(power)


def estimate_spectrum(patches: Array) -> SpectrumEstimate | None:
    """Estimate from N×h×w[×3] patches with white at 1 and NaN at holes. None if too few vary."""
    # The network was fitted to single planes, and a colour image's luma is √3 times as bright.
    gain = 3**0.5 if patches.ndim == 4 else 1
    luma, *chroma = _luma_and_chroma(patches)
    if (found := _plane_estimate(luma / gain, False)) is None:
        return None
    odds, power = found
    colours = [_plane_estimate(each + 0.5, True) or (odds, 0 * power) for each in chroma]
    # The colours hold little texture, so their noise may settle a doubt about the luma's.
    odds = max([odds, *(min(each, odds + _FROM_CHROMA) for each, _ in colours)])
    levels = np.sqrt([gain**2 * power, *(each for _, each in colours)])
    return SpectrumEstimate(
        float(1 / (1 + np.exp(-np.clip(odds, -30, 30)))), NoiseSpectrum.of(levels)
    )


def measure_spectrum(area: Array) -> NoiseSpectrum | None:
    """Measure an H×W[×3] area that holds only noise and shading, and NaN at its holes.

    None if it has no 32×32 pixels that are all valid and not all alike.
    """
    if min(area.shape[:2]) < SIDE:
        return None
    slopes = np.linspace(-1, 1, SIDE, dtype=np.float32)
    powers: list[Array] = []
    for planes in _luma_and_chroma(area[None]):
        # Evenly spread, so that the windows reach all four sides of the area.
        down, across = (
            np.linspace(0, side - SIDE, min(-(-side // 8) - 3, 40)).astype(int).tolist()
            for side in area.shape[:2]
        )
        windows = np.concatenate(
            [planes[:, i : i + SIDE, j : j + SIDE] for i in down for j in across]
        )
        windows = windows[np.isfinite(windows).all((1, 2))].astype(np.float32)
        if not powers and periodograms.has_blank(windows).all():
            return None
        for ramp in (slopes[:, None] + 0 * slopes, slopes + 0 * slopes[:, None]):
            windows -= ramp * (windows * ramp).sum((1, 2), keepdims=True) / (ramp**2).sum()
        power = periodograms.power_of(periodograms.transforms(windows)).mean(0, float)
        # Taking out the shading took the noise's slowest waves with it.
        power[RADIUS < 1.5 / SIDE] = power[np.rint(RADIUS * SIDE) == 2].mean()
        independent = 1.5 * np.isfinite(planes).sum() / SIDE**2
        for _ in range(int(np.clip(_ENOUGH_VALUES / independent / 3, 0, 4))):
            power = periodograms.blurred(power)
        powers.append(power)
    return NoiseSpectrum.of(np.sqrt(powers))


def is_flat(spectrum: NoiseSpectrum, pixels: float = math.inf) -> bool:
    """Whether a spectrum is that of white noise, as far as so many pixels can tell."""
    levels = spectrum.levels
    mean = (SHARES * levels).sum() / 2
    spread = np.sqrt((SHARES * (levels - mean) ** 2).sum() / 2)
    return bool(spread <= max(_FLAT, _CHANCE / pixels**0.5) * mean)


def _is_explained(spectrum: NoiseSpectrum, camera: CameraNoise) -> bool:
    """Whether a camera's levels, which are the same in all directions, describe this spectrum."""
    luma, weights = spectrum.levels[0], SHARES * (RADIUS > 0.06)
    stated = np.interp(np.log(RADIUS + 1e-6), np.log(FREQUENCIES), camera.luma)
    found, expected, directed = (
        np.sqrt((weights * x**2).sum())
        for x in (luma, stated, luma - periodograms.ring_means(luma))
    )
    return bool(found < _STRONGER * expected and directed < _DIRECTED * found)


def sure_spectrum(found: SpectrumEstimate, camera: CameraNoise | None) -> NoiseSpectrum | None:
    """Return the spectrum, if the noise is surely neither white nor the `camera` noise found."""
    needed = _VERY_CERTAIN if found.spectrum.deviation > _VERY_STRONG else _CERTAIN
    if found.probability < needed or is_flat(found.spectrum):
        return None
    return None if camera and _is_explained(found.spectrum, camera) else found.spectrum


def is_texture(patches: Array, camera: CameraNoise) -> bool:
    """Whether what passed for a camera's noise in grey patches is surely texture.

    A camera's estimator leans on the colours, and without them it takes grass or cloth for noise.
    """
    if patches.ndim == 4 or camera.level < _STRONG or not (found := estimate_spectrum(patches)):
        return False
    return found.probability < 1 / 2 and found.spectrum.level < camera.level / 2
