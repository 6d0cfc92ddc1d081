"""A quick restoration of a window, with a tone curve and without, as the judge is shown it."""

from dataclasses import dataclass

import cv2
import numpy as np

from ered_onnx._physics.tone import NONE, SRGB, ToneCurve
from ered_onnx._psf import packed, taps
from ered_onnx._psf.region import Padded, Region, gradient, smooth
from ered_onnx._types import Array

_REFILLS = 4  # rounds in which the margin and the holes take the values that the rest predicts
_FAINT = 0.02  # differences are shown on a scale that is linear up to this, and then logarithmic


@dataclass(frozen=True)
class Trial:
    #: H×W×8: the window, its restorations and their residuals, mostly as fine detail.
    planes: Array
    #: H×W: 1 for a pixel that is far enough from the holes to be judged.
    judged: Array
    #: What describes the whole window: likelihoods, the noise, and the kernel's shape.
    numbers: Array
    #: The RMS change that the curve makes to the restoration, once that is smoothed.
    curve_effect: float


def damping(noise: float) -> float:
    """The weight of ‖∇x‖² in a linear restoration."""
    return 1.5e-3 + 50 * noise**2


def _restored(region: Region, kernel: Array, curve: ToneCurve, weight: float) -> list[Array]:
    """The Wiener filter's result and its residual, both in stored values."""
    light = curve.decode(region.grey)
    padded = Padded(Region(light, region.invalid), kernel.shape)
    blur, plane = packed.transfer(kernel, padded.grid), padded.plane
    gain, known = packed.power(blur), np.ones_like(light)
    unknown = 1 - padded.embedded(known if region.holes is None else known - region.holes)
    rejected = 1 - gain / (gain + 8 * weight * padded.laplacian)
    for _ in range(_REFILLS):
        plane = plane - 1.8 * unknown * packed.inverse(packed.forward(plane) * rejected)
    spectrum = packed.forward(plane) / (gain + weight * padded.laplacian)
    sharp = packed.inverse(packed.correlate(spectrum, blur))[padded.inside]
    blurred = packed.inverse(spectrum * gain)[padded.inside]
    # Ringing below black would be magnified by the curve's steep foot.
    sharp, blurred = (curve.encode(x.clip(-0.3 / curve.foot)) for x in (sharp, blurred))
    return [sharp, curve.encode(plane[padded.inside]) - blurred]


def _arcsinh(x: Array) -> Array:
    """Compute NumPy's function of this name, in a quarter of its time."""
    return np.copysign(np.log(abs(x) + np.sqrt(x * x + 1)), x)


def _spread(plane: Array, floor: Array | float) -> Array:
    """The log determinant of the gradients' local covariance, which ringing and blur both raise."""
    down, across = (cv2.Sobel(plane, -1, 1 - n, n, scale=1 / 8) for n in (1, 0))
    dd, aa, da = (cv2.blur(x, (4, 4)) for x in (down * down, across * across, down * across))
    floor = floor + 1e-5 + 0.01 * (dd + aa)
    return 0.5 * np.log((dd + floor) * (aa + floor) - da * da)


def _shape(kernel: Array, weight: float) -> list[float]:
    """How long, wide, peaked and ragged a kernel is, and the log determinant of its blur."""
    grid, energy = (packed.fast(max(kernel.shape) + 32),) * 2, float((kernel**2).sum())
    gain = packed.power(packed.transfer(kernel, grid))
    ragged = sum(float((x**2).sum()) for x in gradient(np.pad(kernel, 1))) / energy
    sizes = np.log([taps.extent(kernel), 1 / energy, 1 / kernel.max()]) - 3
    return [*sizes, ragged - 1, np.log(gain + weight * packed.laplacian(grid)).mean() + 3]


def trial(region: Region, kernel: Array, border: int) -> Trial:
    """What the kernel makes of a window. A `border` is cut off, where the margin leaves echoes."""
    noise, inner = max(region.noise(), 1e-3), np.s_[border:-border, border:-border]
    weight, observed = damping(noise), region.grey[inner]
    plain, plain_rest, curved, curved_rest = (
        x[inner] for curve in (NONE, SRGB) for x in _restored(region, kernel, curve, weight)
    )
    judged = np.ones_like(observed)
    if region.holes is not None:
        judged -= 0.999 * cv2.dilate(region.holes, np.ones((border | 1,) * 2))[inner]
    detail = [x - cv2.blur(x, (5, 5)) for x in (observed, plain, curved)]
    changes = [plain - observed, curved - plain, 4 * plain_rest, 4 * curved_rest]
    planes = cv2.merge([2 * observed - 1, *(_arcsinh(x / _FAINT) for x in detail + changes)])
    rests = [cv2.blur(x * x, (4, 4)) for x in (plain_rest, curved_rest)]
    maps = [_spread(x, 0.3 * noise**2) for x in (observed, plain, curved)]
    maps += [np.log(rest / noise**2 + 0.1) for rest in rests]
    blurred, first, second, *rest = (float((x * judged).sum() / judged.sum()) for x in maps)
    shape = _shape(kernel, weight)
    numbers = [blurred + 9, first - blurred - 1, 10 * (second - first), rest[0]]
    numbers += [10 * (rest[1] - rest[0]), np.log(noise) + 5, *shape]
    effect = float((smooth(curved - plain, 1.2) * judged).std())
    return Trial(planes, judged, np.array(numbers, np.float32), effect)


def flaws(planes: Array, judged: Array) -> Array:
    """How a trial's plain restoration differs from the window, and its curved one from the plain.

    Blur and ringing spread the slopes. A curve that was not there digs dark troughs beside bright
    things, and ignoring one that was makes them overshoot.
    """
    observed, change, more = (np.ascontiguousarray(planes[..., n]) for n in (0, 4, 5))
    steps = cv2.merge([observed / 2 + 0.5, _FAINT * np.sinh(change), _FAINT * np.sinh(more)])
    half = cv2.transform(cv2.pyrDown(steps), np.tri(3))
    found = []
    for images in (half, cv2.pyrDown(half)):
        weight = cv2.resize(judged, images.shape[1::-1], interpolation=cv2.INTER_NEAREST)
        down, across = (cv2.Sobel(images, -1, 1 - n, n, scale=1 / 8) for n in (1, 0))
        slope, bend = down * down + across * across, cv2.Laplacian(images, -1)
        near, window = np.ones((7, 7), np.uint8), np.ascontiguousarray(images[..., 0])
        lowest, highest = (x(window, near)[..., None] for x in (cv2.erode, cv2.dilate))
        contrast = (highest - lowest)[..., 0] * weight
        bright = (window - lowest[..., 0]) * weight
        spread = np.log(slope + 1e-5 + 1e-3 * (highest - lowest) ** 2)
        sizes = [slope, np.sqrt(slope), *(np.maximum(x, 0) ** 2 for x in (bend, -bend))]
        sizes += [np.maximum(x, 0) for x in (images - highest, lowest - images)]
        sizes += [np.maximum(x, 0) for x in (images - window.max(), 0.7 * window.min() - images)]
        found += [np.log(_mean(x, weight) + 3e-6) for x in sizes]
        found += [2 * _mean(spread, x) for x in (weight, bright, contrast - bright)]
    return np.clip(np.diff(found) * (0.5, 2), -5, 5).ravel().astype(np.float32)


def _mean(planes: Array, weight: Array) -> Array:
    return weight.ravel() @ planes.reshape(weight.size, -1) / (weight.sum() + 1e-9)
