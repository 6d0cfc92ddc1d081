"""The noise of a camera, as it shows in the finished image.

It arises in linear light, on a Bayer mosaic. White balance and the colour matrix make it coloured,
demosaicing makes it correlated, and the sRGB curve makes it strongest in the darker tones.
"""

from dataclasses import dataclass

import numpy as np

from ered_onnx._physics.tone import SRGB
from ered_onnx._types import Array

_GREY_CARD = 0.5  # the stored value at which the level is defined


@dataclass(frozen=True)
class Sensor:
    """How a camera differs from others at the same level of noise."""

    #: The white balance's gains for red and blue.
    gains: tuple[float, float] = (2.0, 1.6)
    #: How much of the other two colours the colour matrix subtracts from each.
    crosstalk: float = 0.6
    #: The light, where white is 1, at which shot noise and read noise are equal.
    read_light: float = 0.02
    #: The camera's own noise reduction: Gaussian widths in pixels, for brightness and colour.
    smoothing: tuple[float, float] = (0.0, 0.0)
    #: The amount of its unsharp mask, which acts on brightness.
    sharpening: float = 0.0

    @property
    def matrix(self) -> Array:
        """The matrix from white-balanced sensor colours to sRGB's. It keeps grey."""
        return (1 + 1.5 * self.crosstalk) * np.eye(3) - self.crosstalk / 2


def _demosaiced(mosaic: Array, colours: Array) -> Array:
    """Interpolate a mosaic: green by Malvar, He and Cutler (2004), and the others from it."""
    from scipy.ndimage import convolve

    cross = np.zeros((5, 5))
    cross[2] = cross[:, 2] = np.array([-1, 2, 4, 2, -1]) / 8
    green = np.where(colours == 1, mosaic, convolve(mosaic, cross, mode="mirror"))
    tent = np.outer([1, 2, 1], [1, 2, 1]) / 4
    red, blue = (
        green + convolve((mosaic - green) * (colours == colour), tent, mode="mirror")
        for colour in (0, 2)
    )
    return np.stack([red, green, blue], 2)


def _error(light: Array, sensor: Sensor, rng: np.random.Generator) -> Array:
    """The noise in linear sRGB, up to a factor."""
    from scipy.ndimage import gaussian_filter

    rows, cols = np.arange(len(light))[:, None], np.arange(light.shape[1])
    colours = np.add(rows % 2, cols % 2)  # red is 0, green 1 and blue 2
    gains = np.array([sensor.gains[0], 1, sensor.gains[1]])[colours]
    balanced = light.clip(0) @ np.linalg.inv(sensor.matrix).T
    raw = balanced[rows, cols, colours] / gains
    mosaic = gains * np.sqrt(raw + sensor.read_light) * rng.standard_normal(raw.shape)
    error = _demosaiced(mosaic, colours) @ sensor.matrix.T
    luma = error @ [0.299, 0.587, 0.114]
    chroma = gaussian_filter(error - luma[..., None], sensor.smoothing[1], axes=(0, 1))
    luma = gaussian_filter(luma, sensor.smoothing[0])
    luma += sensor.sharpening * (luma - gaussian_filter(luma, 1.0))
    return luma[..., None] + chroma


def add_camera_noise(
    image: Array, level: float, rng: np.random.Generator, sensor: Sensor | None = None
) -> Array:
    """An sRGB-encoded image, H×W or H×W×3 with its white at 1, with noise and not clipped.

    `level` is the standard deviation on a flat middle grey, where white is 255. Only the noise is
    demosaiced, smoothed and sharpened, so `image` stays the truth to score against.
    """
    sensor = sensor or Sensor()

    def error(light: Array, rng: np.random.Generator) -> Array:
        if light.ndim == 3:
            return _error(light, sensor, rng)
        return _error(np.stack([light] * 3, 2), sensor, rng).mean(2)

    card = SRGB.decode(np.full((128, 128, *image.shape[2:]), _GREY_CARD))
    below, above = SRGB.decode(_GREY_CARD + np.array([-0.5, 0.5]) / 255)
    factor = level * (above - below) / error(card, np.random.default_rng(0)).std()
    light = SRGB.decode(image.astype(np.float64))
    return SRGB.encode(light + factor * error(light, rng)).astype(image.dtype)
