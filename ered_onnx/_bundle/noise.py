"""Estimating an image's noise inside the graph, and whitening it if it is a camera's.

This follows `_measures/camera_noise.py` and `_physics/whitening.py`, on C×H×W planes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ered_onnx._bundle.arrays import GraphArrays
from ered_onnx._bundle.sample import draw_patches, evenly
from ered_onnx._bundle.tracing import Traced
from ered_onnx._engine.graph import Value
from ered_onnx._measures import blocks, camera_noise
from ered_onnx._physics import whitening
from ered_onnx._physics.blur.deconvolution import OPPONENT
from ered_onnx._physics.blur.fourier import waves

_BLOCKS = 2048
# The probability above which noise counts as a camera's: by the number of channels, and in an
# image of fewer pixels than `_THUMBNAIL`. `restore` asks for less of a JPEG than of a lossless
# file. A bundle cannot tell them apart, and asks for just more than white noise gets.
_CERTAINTY, _THUMBNAIL_CERTAINTY, _THUMBNAIL = {3: 0.35, 1: 0.75}, 0.9, 25_000
_SEGMENTS = 64  # of the variance-stabilising curve


def _looked_up(table: Value, x: Value, segments: int) -> Value:
    """Interpolate a table of even steps from 0 to 1, and continue its end segments beyond."""
    index = (x * segments).clip(0, segments - 1).cast(np.int64)
    return table.take(index) + (table[1:] - table[:-1]).take(index) * (x * segments - index.cast())


class EstimatedNoise:
    """The noise of an image whose white is 1, and the changes that make a camera's noise white."""

    def __init__(self, xp: GraphArrays, planes: Value, channels: int) -> None:
        self._xp, self._planes, self._channels = xp, planes, channels
        self._colours = OPPONENT if channels == 3 else np.eye(1)
        opponent, side = 255 * xp.mix(self._colours, planes.clip(-2, 3)), blocks.SIDE
        drawn = evenly(draw_patches(opponent, side, side, side // 2, _BLOCKS), xp.integer(_BLOCKS))
        traced: Any = Traced(drawn, (_BLOCKS, channels, side, side))
        features = blocks.describe(traced)
        logs = camera_noise.network(features[None], camera_noise.fitted_weights())
        odds, finest, spectrum, curve = (x[0].value.exp() for x in logs)
        small = planes.shape[1] * planes.shape[2] < _THUMBNAIL
        needed = odds.like(_THUMBNAIL_CERTAINTY).where(small, _CERTAINTY[channels])
        #: Whether the noise is a camera's. If not, it is white, and the image needs no whitening.
        self.from_camera = odds / (1 + odds) > needed

        spectrum = spectrum.reshape(2, -1) / 255
        level = spectrum[:1, 1:3].sum() / 2
        gains = (level / spectrum).at_most(np.reshape(whitening.MOST_GAINS, (2, 1)))
        lowest = gains[:, :1].at_most(1).at_most(gains[:1, :1])
        self._band_gains = xp.concat([lowest, gains[:, 1:]], 1).take([0, 1, 1][:channels])

        middles = (np.arange(_SEGMENTS) + 0.5) / _SEGMENTS
        shares = [np.interp(middles, whitening.TONES, row) for row in np.eye(len(whitening.TONES))]
        slopes = 1 / (curve.clip(*camera_noise.CURVE_RANGE).reshape(1, -1) @ np.stack(shares))
        self._curve = (slopes @ np.tri(_SEGMENTS + 1, _SEGMENTS, -1).T / slopes.sum()).reshape(-1)
        self._level = level * _SEGMENTS / slopes.sum()
        #: The standard deviation of the noise, or of a camera's middle frequencies.
        self.level = level.where(self.from_camera, finest.reshape() / 255)
        self._sigma = (whitening.MARGIN * self._level).where(self.from_camera, self.level)

    def _filtered(self, planes: Value, inverse: bool) -> Value:
        """Multiply or divide the cosine transform, in opponent colours, by the whitening gains."""
        xp, bases, frequencies = self._xp, [], []
        for side in planes.sides():
            index, length = side.count_up(), side.cast()
            norms = ((1 + index.at_most(1).cast()) / length) ** 0.5
            cosines = waves(xp, index, 2 * index + 1, 4 * side).real.cast()
            bases.append(norms.reshape(-1, 1) * cosines)
            frequencies.append(index.cast() / (2 * length))
        octaves = (frequencies[0].reshape(-1, 1) ** 2 + frequencies[1] ** 2 + 1e-12).log() / 2
        knots = np.log(whitening.FREQUENCIES).tolist()
        levels = [self._band_gains[..., band].reshape(-1, 1, 1) for band in range(len(knots))]
        gains = levels[0]
        for low, high, start, end in zip(knots, knots[1:], levels, levels[1:], strict=False):
            gains = gains + (end - start) * ((octaves - low) / (high - low)).clip(0, 1)
        down, across = bases
        spectrum = down @ xp.mix(self._colours, planes) @ across.transpose(1, 0)
        spectrum = spectrum / gains if inverse else spectrum * gains
        return xp.mix(self._colours.T, down.transpose(1, 0) @ spectrum @ across)

    def _whitened(self, planes: Value) -> Value:
        return self._filtered(_looked_up(self._curve, planes, _SEGMENTS), inverse=False)

    def _unwhitened(self, planes: Value) -> Value:
        steps, curve = 8 * _SEGMENTS, self._curve
        ramps = (np.linspace(0, 1, steps + 1)[:, None] - curve[:-1]) / (curve[1:] - curve[:-1])
        inverse = ramps.clip(0, 1).sum(1) / _SEGMENTS
        cleaned = _looked_up(inverse, self._filtered(planes, inverse=True), steps)
        return self._planes + whitening.REMOVED * (cleaned - self._planes)

    def removed(self, denoise: Callable[[Value, Value], Value]) -> Value:
        """The image without this noise, by one use of a denoiser for white noise."""
        camera, maybe = self.from_camera, self._planes.graph.maybe
        whitened = maybe(camera, self._whitened, self._planes)
        # A denoiser may pull the filter's overshoot back into its range, which would blur the edge.
        inside = maybe(camera, lambda x: x.clip(-2 * self._level, 1 + 2 * self._level), whitened)
        return maybe(camera, self._unwhitened, whitened - inside + denoise(inside, self._sigma))
