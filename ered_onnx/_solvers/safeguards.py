"""Keeping a network for photographs from harming what it has never seen.

Values far beyond black and white pass around it. And near a change that no noise explains it has
failed, as FFDNet does between saturated colours, so little of its change is made there.
"""

from collections.abc import Callable

import numpy as np

from ered_onnx._arrays import Arrays, NumpyArrays, Tensor
from ered_onnx._types import Array, Denoise

_BEYOND = 0.3  # how far a network may look past black and white, besides the noise
_LARGEST_CHANGE = 6.0  # in σ
_WINDOW = 7
_BROAD = 5  # the side of the smallest area that is lowered


def _slack(sigma: Tensor) -> Tensor:
    return _BEYOND + 5 * sigma


def _clipped(xp: Arrays, x: Tensor, sigma: Tensor) -> Tensor:
    return xp.minimum(xp.maximum(x, -_slack(sigma)), 1 + _slack(sigma))


def _trusted(xp: Arrays, change: Tensor, sigma: Tensor) -> Tensor:
    """Return what is kept of a denoiser's change: all, unless a sample nearby moves too far."""
    variance = sigma * sigma + 1e-12
    excess = xp.maximum(change * change - _LARGEST_CHANGE**2 * variance, 0.0).sum(0, keepdims=True)
    for _ in range(2):
        rows = excess.shape[-2]
        places = xp.minimum(xp.maximum(xp.arange(rows + _WINDOW - 1) - _WINDOW // 2, 0), rows - 1)
        padded = xp.take(excess, places, -2)
        excess = xp.transposed(sum(padded[:, top : top + rows] for top in range(_WINDOW)))
    return change / (1 + excess / (_WINDOW**2 * variance))


def safely(
    xp: Arrays, denoise: Callable[[Tensor, Tensor], Tensor], planes: Tensor, sigma: Tensor
) -> Tensor:
    seen = _clipped(xp, planes, sigma)
    return planes + _trusted(xp, denoise(seen, sigma) - seen, sigma)


def safely_on_host(denoise: Denoise, image: Array, sigma: float) -> Array:
    """The same for H×W[×3], leaving out the work where it would change nothing."""
    xp, sigma = NumpyArrays(image.dtype), float(sigma)
    inside = image.min() >= -_slack(sigma) and image.max() <= 1 + _slack(sigma)
    seen = image if inside else _clipped(xp, image, sigma)
    result = denoise(seen, sigma)
    change = result - seen
    if max(change.max(), -change.min()) > _LARGEST_CHANGE * sigma:
        planes = _trusted(xp, np.moveaxis(np.atleast_3d(change), 2, 0), sigma)
        return image + np.moveaxis(planes, 0, 2).reshape(image.shape)
    return result if inside else image + change


def at_any_range(denoise: Denoise) -> Denoise:
    """The denoiser for images that may pass white by any amount, as linear data does.

    Broad areas above white are lowered into the range. What still passes it, such as the core of
    a star, is kept as it is, since a network would pull it down.
    """
    import cv2

    def call(image: Array, sigma: float) -> Array:
        top = 1 + 3 * sigma
        if image.max() <= top:
            return denoise(image, sigma)
        plain = np.ascontiguousarray(image, np.float32)
        square = np.ones((_BROAD, _BROAD), np.uint8)
        base = cv2.blur(cv2.dilate(cv2.erode(plain, square), square[2:, 2:]), (3, 3))
        seen = image - (np.maximum(base - 1, 0) + 0.4 * (4 * (base - 1 + 2 * sigma)).clip(0, 1))
        kept = cv2.blur((seen > top).astype(np.float32), (3, 3))
        seen = np.minimum(seen, top)
        return image + (denoise(seen, sigma) - seen) * np.maximum(1 - 3 * kept, 0)

    return call
