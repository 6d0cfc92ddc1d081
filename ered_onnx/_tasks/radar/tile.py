"""Before and after the solver: a radar tile's nodata, zeros, point targets and local means."""

import math

import cv2
import numpy as np

from ered_onnx._measures.blanks import nodata_among
from ered_onnx._physics.speckle import from_intensity, log_threshold, to_intensity
from ered_onnx._records.observation import filled
from ered_onnx._tasks.radar.local import DETAIL, NEAR, ramp, smooth
from ered_onnx._types import Array

# A pixel's ring is the outline of a square of this side around it.
RING = 7
# A pixel keeps some of its observed value once speckle would put it so far above its restored ring
# with less than the first of these probabilities, and all of it below the second.
FALSE_ALARMS = (1e-5, 1e-7)
# Clipping widens the speckle that is left, by up to this in logarithms. Between these two
# shares of clipped pixels, they come to be filled from further away.
_WIDER_WHEN_FADED, _MOSTLY_FADED = 3.0, (0.15, 0.5)
# A pixel that is this far above the maximum of its observed ring is hidden from the solver.
HIDDEN_DB = 18.0
# A pixel is clipped at this depth below its ring's mean. Resampled scenes have deeper fades, which
# speckle hardly ever makes, and the network leaves a spot around them.
DEEPEST_DB = 45.0
PER_DB = math.log(10) / 10  # in natural logarithms of intensity
# Local means are matched over a Gaussian of this width in pixels, on cells of this side.
LEVEL_WIDTH, CELL = 16, 8
# A despeckler dims small bright objects. So the pixels that are this far above the local mean of
# logarithms, in part from the first and wholly from the second, first get a gain of their own.
BRIGHT_DB = (14.0, 18.0)
# A cell's weight is its mean intensity to minus this power. At 0 a city would set the gain of the
# sea, and at 1 bright cells would count too little for the scene's mean.
LEVEL_POWER = 0.75
# Added to both means, so that the gain is 1 where no pixel counts; and the bounds of the gain.
LEVEL_PRIOR, LEVEL_GAINS = 1e-6, (0.05, 4.0)
# A denoiser for images has its black and white this far from the median log intensity: ±11 dB. The
# scene is compared with that range after a Gaussian blur of this width.
IN_RANGE, RANGE_WIDTH = 2.5, 6
OUTLINE = np.pad(np.zeros((RING - 2, RING - 2), np.uint8), 1, constant_values=1)


def _ring_maximum(logs: Array) -> Array:
    return cv2.dilate(logs, OUTLINE, borderType=cv2.BORDER_REFLECT_101)


def _cell_means(values: Array) -> Array:
    padded = np.pad(values, [(0, -side % CELL) for side in values.shape])
    return cv2.resize(padded, None, fx=1 / CELL, fy=1 / CELL, interpolation=cv2.INTER_AREA)


def _smoothed(cells: Array) -> Array:
    return cv2.GaussianBlur(cells, (0, 0), LEVEL_WIDTH / CELL, borderType=cv2.BORDER_CONSTANT)


def _upsampled(cells: Array, like: Array) -> Array:
    return cv2.resize(cells, None, fx=CELL, fy=CELL)[: like.shape[0], : like.shape[1]]


def _ramp_db(logs: Array, decibels: tuple[float, float]) -> Array:
    return ramp(logs, (decibels[0] * PER_DB, decibels[1] * PER_DB))


def out_of_range(logs: Array) -> Array:
    """The smooth part of a scene that a denoiser for images would see beyond black or white."""
    level = cv2.GaussianBlur(logs, (0, 0), RANGE_WIDTH)
    return level - level.clip(-IN_RANGE, IN_RANGE)


class RadarTile:
    """Prepares a tile's `values` for the solver, and turns the solver's result back into them.

    `holes` is the mask of nodata. `logs` is the solver's input: log intensity minus `centre`, with
    nodata filled in and point targets hidden. It is None if the whole tile is nodata.
    """

    def __init__(self, values: Array, units: str, centre: float, looks: float) -> None:
        self._values, self._unit = values, math.exp(centre)
        self._thresholds = [log_threshold(looks, rate) for rate in FALSE_ALARMS]
        self.logs: Array | None = None
        self.holes = ~np.isfinite(values)
        known = values[~self.holes] if self.holes.any() else values
        # A tile without speckle is blank, whatever value it was filled with.
        if not known.size or known.min() == known.max():
            self.holes[:] = True
            return
        with np.errstate(over="ignore"):
            intensity = (to_intensity(values, units) / self._unit).astype(np.float32)
        self.holes = ~np.isfinite(intensity)
        intensity[self.holes] = 0
        if (intensity <= 0).any():
            self.holes |= nodata_among(intensity, intensity <= 0, self.holes)
            intensity[self.holes] = 0
        positive = intensity > 0
        # In units of e^centre. It keeps the zeros and negative values, which count in means.
        self._intensity = intensity
        if not positive.any():
            self.holes[:] = True
            return
        logs = np.log(intensity, np.zeros_like(intensity), where=positive)
        #: The share of the pixels around each that were clipped.
        self._faded: Array = np.zeros((), np.float32)
        if not positive.all():
            logs = filled(logs, ~positive, mirror=True)
            # What noise removal took to zero or below was a deep fade of its surroundings.
            faded = ~positive & ~self.holes
            self._faded = cv2.blur(faded.astype(np.float32), (DETAIL, DETAIL))
            # The fewer values are left, the further the mean must reach.
            near, far = cv2.blur(logs, (NEAR, NEAR)) - 0.7, smooth(logs, 2 * NEAR - 1)
            logs[faded] = (near + ramp(self._faded, _MOSTLY_FADED) * (far - near))[faded]
        self._logs = self.logs = logs
        height = logs - _ring_maximum(logs)
        self._hidden = height > HIDDEN_DB * PER_DB
        if self._hidden.any() or height.min() < -DEEPEST_DB * PER_DB:
            around = cv2.filter2D(logs, -1, OUTLINE / OUTLINE.sum())
            self.logs = np.where(self._hidden, around, logs.clip(around - DEEPEST_DB * PER_DB))

    def target_share(self, logs: Array) -> Array:
        """How far each pixel is a point target, 0 to 1, given the solver's log reflectivity."""
        height = self._logs - _ring_maximum(np.ascontiguousarray(logs, np.float32))
        height -= _WIDER_WHEN_FADED * self._faded
        target = ramp(height, (self._thresholds[0], self._thresholds[1]))
        target[self._hidden] = 1
        return target

    def finished(self, logs: Array) -> Array:
        """The solver's log reflectivity as intensity, with the observed targets and local means."""
        logs = np.ascontiguousarray(logs, np.float32)
        target = self.target_share(logs)
        estimate = np.exp(logs + target * (self._logs - logs))
        total, share = (_smoothed(_cell_means(x)) for x in (logs, np.ones_like(logs)))
        bright = _ramp_db(logs - _upsampled(total / share, logs), BRIGHT_DB)
        counted = np.where(self.holes, 0, 1 - target)
        for part in (bright * counted, counted) if bright.any() else (counted,):
            estimate *= 1 + part * (self._level_gain(estimate, part) - 1)
        return estimate

    def _level_gain(self, estimate: Array, counted: Array) -> Array:
        """The smooth factor that gives the estimate the observation's local mean."""
        observed, estimated = (_cell_means(x * counted) for x in (self._intensity, estimate))
        weight = (_cell_means(counted) / np.maximum(estimated, 1e-30)) ** LEVEL_POWER
        above, below = (_smoothed(x * weight) + LEVEL_PRIOR for x in (observed, estimated))
        return _upsampled((above / below).clip(*LEVEL_GAINS), estimate)

    def in_units(self, intensity: Array, units: str) -> Array:
        """Convert intensities back to the file's scale, with the holes as they came."""
        restored = from_intensity(intensity.astype(np.float64) * self._unit, units)
        return np.where(self.holes, self._values, restored).astype(self._values.dtype)
