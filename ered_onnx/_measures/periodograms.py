"""The power spectra of an image's windows, and the statistics of them that tell noise from texture.

Stationary noise has one spectrum in every window, independent powers at different frequencies, and
no edges once it is whitened. A scene has none of these traits.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._physics.spectrum import ACROSS, DOWN, RADIUS, SIDE
from ered_onnx._types import Array

MOST_WINDOWS = 600
_HANN = np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE) ** 2
_TAPER = (np.outer(_HANN, _HANN) / np.sum(_HANN**2)).astype(np.float32)
_CELL = 8  # the side of an area that has no noise if all its pixels are equal
_GROUPS = (0, 0.08, 0.25, 0.6, 1)  # shares of the windows, from the calmest to the busiest
_CALM = 0.4
_QUANTILES = np.array([0.05, 0.2, 0.5, 0.8])
_COARSE = np.exp(-((RADIUS / 0.19) ** 4))
_RINGS = np.rint(RADIUS * SIDE).astype(int).clip(max=SIDE // 2 + 2)


def draw_windows(patches: Array, most: int = MOST_WINDOWS) -> Array:
    """Return half-overlapping 32×32 windows of N×h×w patches. Every run draws the same."""
    if not len(patches) or min(patches.shape[1:3]) < SIDE:
        return np.empty((0, SIDE, SIDE), np.float32)
    windows = sliding_window_view(patches, (SIDE, SIDE), (1, 2))[:, :: SIDE // 2, :: SIDE // 2]
    count = math.prod(windows.shape[:3])
    chosen = np.random.default_rng(0).choice(count, min(count, most), replace=False)
    return windows[np.unravel_index(chosen, windows.shape[:3])].astype(np.float32)


def has_blank(windows: Array) -> Array:
    """Mark the windows that hold a constant area, such as a border or a clipped highlight."""
    cells = windows.reshape(len(windows), SIDE // _CELL, _CELL, SIDE // _CELL, _CELL)
    return np.asarray((cells == cells[:, :, :1, :, :1]).all(2).all(3).any((1, 2)))


def transforms(windows: Array, centred: bool = True) -> Array:
    """Return the tapered Fourier transforms, in which white noise has its variance as its power."""
    from scipy.fft import rfft2

    if centred:
        windows = windows - (windows * _TAPER).sum((1, 2), keepdims=True) / _TAPER.sum()
    return np.asarray(rfft2(windows * _TAPER))


def power_of(spectra: Array) -> Array:
    """Return the squared moduli."""
    return np.asarray(spectra.real**2 + spectra.imag**2)


def blurred(power: Array) -> Array:
    """Average …×32×17 periodograms over each frequency's neighbours, with weights 1, 2, 1."""
    rows = 2 * power + np.roll(power, 1, -2) + np.roll(power, -1, -2)
    # Beyond the first and the last column lie the conjugates of their neighbours.
    opposite = -np.arange(SIDE) % SIDE
    wide = np.concatenate([rows[..., opposite, 1:2], rows, rows[..., opposite, -2:-1]], -1)
    return np.asarray((2 * rows + wide[..., 2:] + wide[..., :-2]) / 16)


def ring_means(values: Array) -> Array:
    """Average 32×17 values over all directions, for each frequency's distance from 0."""
    return (np.bincount(_RINGS.ravel(), values.ravel()) / np.bincount(_RINGS.ravel()))[_RINGS]


def _middles(spectra: Array) -> Array:
    """Return the middle 16×16 pixels of the windows with these transforms, each of unit power."""
    from scipy.fft import irfft2

    middle = slice(_CELL, -_CELL)
    values = irfft2(spectra.astype(np.complex64))[:, middle, middle] / _TAPER[middle, middle]
    return np.asarray(values / (np.sqrt((values * values).mean((1, 2), keepdims=True)) + 1e-20))


def _cell_means(values: Array, side: int) -> Array:
    """Average N×h×w values over square cells."""
    rows = sum(values[:, i::side] for i in range(side))
    return np.asarray(sum(np.asarray(rows)[:, :, i::side] for i in range(side)) / side**2)


def _shape_of_values(values: Array) -> list[float]:
    """Measure how far windows of unit power are from Gaussian noise: their skewness and kurtosis,
    and how much their energy and their direction vary between cells."""
    squares = values * values
    kurtosis = np.log((squares * squares).mean((1, 2)) / 3 + 0.01)
    down, across = np.gradient(values, axis=(1, 2))
    total, first, second = (
        _cell_means(x, 4) for x in (down**2 + across**2, down**2 - across**2, 2 * down * across)
    )
    turning = (first / (total + 1e-6)).var() + (second / (total + 1e-6)).var()
    return [
        6 * (squares * values).mean(),
        8 * kurtosis.mean(),
        8 * np.quantile(kurtosis, 0.25),
        np.log(np.log(_cell_means(squares, 4) + 0.01).var() + 0.01) + 1,
        2 * np.log(turning + 0.01) + 3,
    ]


def _traits_of_edges(white: Array) -> list[float]:
    """Measure the shape of whitened windows' coarse and fine detail, and how far the two coincide.

    In Gaussian noise they are independent, and at an edge they come together.
    """
    coarse, fine = _middles(white * _COARSE), _middles(white * (1 - _COARSE))
    together = _cell_means(coarse * coarse - 1, 2) * _cell_means(fine * fine - 1, 2)
    sided = 10 * (coarse * fine * fine).mean()
    return [*_shape_of_values(coarse), *_shape_of_values(fine), 10 * together.mean(), sided]


def _calmest_cells(windows: Array, calm: Array) -> Array:
    """Measure how far the smoothest 8×8 cells lie under those of the calm windows, in logarithms.

    Noise leaves no cell smooth, and texture may, however few are as large as a window.
    """
    down, across = (np.diff(windows, axis=axis, append=0) for axis in (1, 2))
    down[:, -1], across[:, :, -1] = down[:, -2], across[:, :, -2]
    energies = _cell_means(down * down + across * across, _CELL)
    logs = np.log(energies + 1e-3 * np.median(energies[calm]) + 1e-20)
    return np.asarray(2 * (np.quantile(logs, (0.002, 0.01, 0.05)) - np.median(logs[calm])) + 1.5)


def _slope(logs: Array, values: Array) -> Array:
    """Return the correlation of each frequency's log power with a value for each window."""
    values, logs = values - values.mean(), logs - logs.mean(0)
    return np.asarray(np.tensordot(values, logs, 1) / (len(logs) * values.std() + 1e-12))


def describe(windows: Array, blank_share: float, is_chroma: bool) -> tuple[Array, Array, Array]:
    """Return what the estimator reads of windows whose white is 1: features for each frequency,
    features of the whole, and the log power of the calm windows, to which its answer is added."""
    spectra = transforms(windows)
    power = power_of(spectra)
    power += 1e-5 * np.median(power.mean((1, 2))) + 1e-16
    smooth = blurred(power)
    ranked = np.sort(smooth, 0)[(_QUANTILES * len(power)).astype(int)]
    busyness = np.log((smooth / ranked[2]).mean((1, 2)))
    order = np.argsort(busyness, kind="stable")
    calm, tones = order[: math.ceil(_CALM * len(order))], windows.mean((1, 2))
    calm_power, logs = power[calm].mean(0), np.log(smooth[calm])
    reference, wider = np.log(calm_power), blurred(calm_power)
    near, level = np.log(wider), math.log(calm_power[RADIUS > 0.07].mean())
    ends = [math.ceil(share * len(order)) for share in _GROUPS]
    groups = [smooth[order[a:b]].mean(0) for a, b in pairwise(ends)]
    by_frequency = [
        (near - level) / 3,
        2 * (reference - near),
        2 * (near - blurred(blurred(blurred(near)))),
        near - ring_means(near),
        *(np.log(each) - near for each in (*groups, *ranked)),
        4 * logs.std(0) - 2.5,
        # A wave has the same power in every window, where that of random noise is exponential.
        3 * (np.log(power[calm]).mean(0) - reference + np.euler_gamma),
        4 * _slope(logs, busyness[calm]),
        4 * _slope(logs, logs[:, RADIUS < 0.1].mean(1)),
        2 * _slope(np.log(smooth), tones),
        4 * RADIUS - 1.5,
        np.log(RADIUS + 0.02) + 1.2,
        np.exp(-SIDE * np.minimum(abs(DOWN), ACROSS)),
    ]
    some, strong = calm[:: len(calm) // 96 + 1], math.exp(level)
    whole = [
        *_traits_of_edges(spectra[some] / np.sqrt(wider + 0.01 * strong)),
        *_shape_of_values(_middles(spectra[some] / np.sqrt(wider + strong))),
        *_calmest_cells(windows, calm),
        *(np.quantile(busyness, (0.05, 0.25, 0.75, 0.95)) - np.median(busyness)),
        (math.log(tones.var() + strong) - level) / 4,
        np.clip(level / 2 + math.log(255), -1.5, 4.5) - 1.5,
        8 / math.sqrt(len(windows)) - 1,
        2 * blank_share,
        is_chroma,
    ]
    features = np.stack(by_frequency).astype(np.float32).clip(-6, 6)
    return features, np.array(whole, np.float32).clip(-6, 6), reference.astype(np.float32)
