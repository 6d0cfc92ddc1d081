"""Noise that depends on scale, colour and brightness, and how to make it look white.

A curve evens it out over the tones, and a filter over the scales and colours. Both can be undone,
so one call of any denoiser for white noise removes it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ered_onnx._types import Array, Denoise

#: Where a noise's level is stated: in cycles a pixel, and in stored values with white at 1.
FREQUENCIES = np.array([1.5, 3, 6, 11.5, 17]) / 32
TONES = np.array([0, 0.1, 0.25, 0.5, 0.75, 1])
#: How many pixels the filter and its inverse add to a denoiser's reach.
REACH = 16
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# For luma and chroma. An image that is sharpened more no longer looks like one to the denoiser.
MOST_GAINS = (2.0, 1.5)
# A denoiser leaves all of a noise that is a little above its σ. So it is told more than was
# measured, and a little of what it removes is put back.
MARGIN, REMOVED = 1.1, 0.94


def to_opponent(image: Array) -> Array:
    """Turn RGB into luma and two chromas, in each of which white noise keeps its level."""
    return image @ _OPPONENT.T.astype(image.dtype)


def from_opponent(image: Array) -> Array:
    """Turn luma and two chromas, along the last axis, back into RGB."""
    return image @ _OPPONENT.astype(image.dtype)


@dataclass(frozen=True)
class CameraNoise:
    """Levels are those of white noise with the same power at a frequency, where white is 1."""

    #: At `FREQUENCIES`.
    luma: tuple[float, ...]
    chroma: tuple[float, ...]
    #: At `TONES`, the factor on all of them.
    curve: tuple[float, ...]

    @property
    def level(self) -> float:
        """That of the luma's grain, 5 to 10 pixels across, in the image's usual tones."""
        return float(np.mean(self.luma[1:3]))

    @property
    def follows_tone(self) -> bool:
        """Whether the level differs clearly between the tones, black and white aside."""
        return max(self.curve[1:-1]) > 1.3 * min(self.curve[1:-1])

    def plus_white(self, luma: float, chroma: float) -> "CameraNoise":
        return replace(
            self,
            luma=tuple(math.hypot(level, luma) for level in self.luma),
            chroma=tuple(math.hypot(level, chroma) for level in self.chroma),
        )

    def gains(self, shape: tuple[int, ...]) -> Array:
        """The filter, H×W×C, on the cosine transform of an image in opponent colours."""
        down, across = (np.arange(side) / (2 * side) for side in shape[:2])
        octaves = np.log(np.hypot(down[:, None], across).clip(1e-6))
        gains = np.minimum(self.level / np.array([self.luma, self.chroma]).T, MOST_GAINS)
        # Large areas get no brighter and no more saturated, so their colours stay possible ones.
        gains[0] = np.minimum.accumulate(gains[0].clip(max=1))
        luma, chroma = (np.interp(octaves, np.log(FREQUENCIES), each) for each in gains.T)
        return np.stack([luma, chroma, chroma] if shape[2:] else [luma], 2, dtype=np.float32)

    def stabiliser(self) -> tuple[Array, Array, float]:
        """Points of a curve after which the noise is the same in all tones, and that level."""
        tones = np.concatenate([[-1e4], np.linspace(0, 1, 65), [1e4]])
        slopes = 1 / np.interp((tones[1:] + tones[:-1]) / 2, TONES, self.curve)
        even = np.append(0, np.cumsum(slopes * np.diff(tones)))
        black, white = even[1], even[-2]
        return tones, (even - black) / (white - black), self.level / (white - black)


def _filtered(image: Array, gains: Array) -> Array:
    from scipy.fft import dctn, idctn

    planes = to_opponent(image) if image.ndim == 3 else image[..., None]
    planes = idctn(dctn(planes, axes=(0, 1)) * gains, axes=(0, 1))
    return from_opponent(planes) if image.ndim == 3 else planes[..., 0]


def remove_camera_noise(image: Array, noise: CameraNoise, denoise: Denoise) -> Array:
    """Whiten an H×W[×3] image with its white at 1, denoise it, and undo the whitening."""
    tones, even, level = noise.stabiliser()
    gains = noise.gains(image.shape)
    whitened = _filtered(np.interp(image, tones, even).astype(image.dtype), gains)
    # A denoiser may pull the filter's overshoot back into its range, which would blur the edge.
    inside = whitened.clip(-2 * level, 1 + 2 * level)
    cleaned = _filtered(whitened - inside + denoise(inside, MARGIN * level), 1 / gains)
    return image + REMOVED * (np.interp(cleaned, even, tones).astype(image.dtype) - image)
