"""Whether an image was blurred in linear light or in its stored values.

A curve that was not there digs dark troughs beside bright things. Ignoring one that was makes
them overshoot. So a few windows are restored both ways, in one channel and with a local Wiener
filter for a denoiser, and these flaws are compared.
"""

import math
from dataclasses import replace

import numpy as np

from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.camera.exposure import Camera
from ered_onnx._physics.camera.problem import CameraProblem
from ered_onnx._physics.filters import smoothed
from ered_onnx._physics.steps import Steps
from ered_onnx._physics.tone import NONE, ToneCurve
from ered_onnx._types import Array, Windowed

_SIDES = (176, 512)  # of a window, which is five kernels wide within these
_PLACES = 5  # candidates along each side of the image
_WINDOWS, _SETTLED = 3, 2.0  # the most that are restored, and a lead that needs no further one
_LEAST_NOISE, _MOST_NOISE = 2 / 255, 20 / 255
# The log odds of a curve, by logistic regression on 500 simulated windows of BSDS500: the weights
# of the log ratios of the three flaws, that of the log of the noise, and the constant.
_FLAWS, _NOISE, _CONSTANT = np.array([7.9, 1.6, 1.1]), -1.6, 0.7
_SAME = 1 / 255  # two restorations that differ by less make the curve a waste of time


def tone_evidence(
    image: Windowed, kernel: Array, noise: float, curve: ToneCurve, ceiling: float, needed: float
) -> float:
    """The log odds that `curve` came after the blur, sought until they are clear of `needed`.

    They are 0 where the image is too small, noisy or full of holes, and −∞ if it is all one.
    """
    if noise > _MOST_NOISE:
        return 0.0
    noise, odds, difference = max(noise, _LEAST_NOISE), [], 0.0
    for window, channel in _telling_windows(image, max(kernel.shape[:2]), ceiling):
        blur = Blur(kernel if kernel.ndim == 2 else kernel[..., channel], window.shape)
        both, weights = _restorations(blur, Camera(window, noise, curve, ceiling))
        without, with_curve = np.log(_flaws(both, weights, window)).T
        odds.append(_FLAWS @ (without - with_curve) + _NOISE * math.log(noise / _LEAST_NOISE))
        difference = max(difference, float(smoothed(both[:1] - both[1:], 2).std()))
        if difference < _SAME:
            return -math.inf
        if abs(np.mean(odds) + _CONSTANT - needed) > _SETTLED:
            break
    return float(np.mean(odds)) + _CONSTANT if odds else 0.0


def _telling_windows(image: Windowed, kernel_side: int, ceiling: float) -> list[tuple[Array, int]]:
    """Single channels with strong edges, where the two suppositions differ most."""
    height, width = image.shape[:2]
    side = int(np.clip(5 * kernel_side, *_SIDES))
    if min(height, width, side) < kernel_side + 32:
        return []
    tops, lefts = (
        np.linspace(0, max(n - side, 0), min(math.ceil(n / side), _PLACES)).astype(int)
        for n in (height, width)
    )
    found = []
    for top in tops:
        # One read for a row of windows, since a file's strips span its width.
        band = np.atleast_3d(image[top : top + side, :])
        for left in lefts:
            window = band[:, left : left + side]
            holes = np.isnan(window[..., 0])
            if holes.mean() > 1e-3:
                continue
            planes = np.moveaxis(window, 2, 0).astype(np.float32, order="C")
            if holes.any():  # hot pixels
                known = smoothed((~holes[None]).astype(np.float32), 2) + 1e-9
                planes = np.where(holes, smoothed(np.nan_to_num(planes), 2) / known, planes)
            scores = _contrast(planes, ceiling)
            found.append((scores.max(), planes[scores.argmax()], int(scores.argmax())))
        found = sorted(found, key=lambda entry: -entry[0])[:_WINDOWS]
    return [(window, channel) for score, window, channel in found if score > 0]


def _contrast(planes: Array, ceiling: float) -> Array:
    coarse = smoothed(planes[:, ::2, ::2]).clip(0)
    inner = coarse[:, 1:, 1:]
    edges = (inner - coarse[:, :-1, 1:]) ** 2 + (inner - coarse[:, 1:, :-1]) ** 2
    return (edges / (inner + 0.2)).mean((1, 2)) * (planes < ceiling).mean((1, 2)) ** 4


def _restorations(blur: Blur, camera: Camera) -> tuple[Array, Array]:
    """Two planes, without the curve and with it, and how well each of their pixels was seen."""
    power, results, initial = camera.noise**2, [], None
    trust, (rows, cols) = (~camera.clipped).astype(np.float32), camera.observed.shape
    for curve in (NONE, camera.curve):
        problem = CameraProblem(blur, replace(camera, curve=curve), camera.overexposed, trial=True)
        steps = Steps(problem)
        initial = steps.initial(power / 2, 2 * power, 1) if initial is None else initial
        x = _wiener(steps.first_guess(power / 2, 2 * power, 1, initial), 0.15)
        results.append(_wiener(steps.prox(x, 0.07 * camera.noise**0.7, 0, 1), 0.08))
        trust = trust * problem.exposure.trust[0, :rows, :cols]
    # Near the frame's edge, the unknown margin leaves echoes either way.
    top, left = (reach + max(blur.reach) for reach in blur.reach)
    inner = np.s_[..., top : blur.shape[0] - top, left : blur.shape[1] - left]
    return np.stack(results)[inner], blur.adjoint(trust)[inner].clip(0.01) ** 2


def _flaws(planes: Array, weights: Array, window: Array) -> Array:
    """For each plane: its troughs, and its light above white and below the darkest."""
    fine, darkest = smoothed(planes, 2), float(np.quantile(smoothed(window[None], 2), 0.002))
    troughs = _laplacian(smoothed(fine, 6).clip(0, 1)).clip(0) ** 2 + 1e-9
    fine, weights = fine[:, 1:-1, 1:-1], weights[1:-1, 1:-1]
    above, below = (fine - 1).clip(0) + 1e-4, (darkest / 2 - fine).clip(0) + 1e-4
    return np.array([(flaw * weights).mean((1, 2)) for flaw in (troughs, above, below)])


def _laplacian(x: Array) -> Array:
    return (
        x[:, 2:, 1:-1] + x[:, :-2, 1:-1] + x[:, 1:-1, 2:] + x[:, 1:-1, :-2] - 4 * x[:, 1:-1, 1:-1]
    )


def _wiener(x: Array, sigma: float) -> Array:
    mean = smoothed(x[None], 3)[0]
    variance = smoothed((x - mean)[None] ** 2, 3)[0]
    return mean + (x - mean) * (variance / (variance + sigma**2))
