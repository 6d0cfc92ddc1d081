"""A radar tile on its way to the solver and back: holes, zeros, point targets and radiometry."""

import math

import cv2
import numpy as np

from ered_onnx._physics.speckle import from_intensity, to_intensity
from ered_onnx._records.observation import filled
from ered_onnx._types import Array

# A run of equal values up to zero, in one of these shapes, is a border and not a dark echo.
_BLANK_SHAPES = ((5, 5), (1, 25), (25, 1))
# A point target is passed through in part from the first height above its ring, wholly from the
# second. The ring is the outline of a square with this side.
TARGET_DB, RING = (17.0, 23.0), 7
# One that is this far above the brightest speckle of its ring is hidden from the solver.
HIDDEN_DB = 18.0
# The solver sees no fade that is deeper below its ring's mean. Resampled scenes have such fades,
# which speckle hardly ever makes, and the network leaves a spot around them.
DEEPEST_DB = 45.0
PER_DB = math.log(10) / 10
# Local means are matched over a Gaussian of this width in pixels, on cells of this side.
LEVEL_WIDTH, CELL = 16, 8
# A cell is weighed by its level to minus this power. At 0 a city would set the gain of the sea,
# and at 1 bright cells would count too little for the scene's mean.
LEVEL_POWER = 0.75
# What keeps the gain defined where nothing is counted, and its bounds.
LEVEL_PRIOR, LEVEL_GAINS = 1e-6, (0.05, 2.0)
# An image's range is this far from the median log intensity, 11 dB, when smoothed by this width.
IN_RANGE, RANGE_WIDTH = 2.5, 6
OUTLINE = np.pad(np.zeros((RING - 2, RING - 2), np.uint8), 1, constant_values=1)


def _blank(values: Array) -> Array:
    blank = np.zeros(values.shape, np.uint8)
    for shape in _BLANK_SHAPES:
        element = np.ones(shape, np.uint8)
        if shape[0] <= values.shape[0] and shape[1] <= values.shape[1]:
            top = cv2.dilate(values, element)
            inside = (top <= 0) & (top == cv2.erode(values, element))
            blank = np.maximum(blank, cv2.dilate(inside.view(np.uint8), element))
    # The tips of a slanted border hold none of the shapes.
    return (cv2.dilate(blank, np.ones((5, 5), np.uint8)) > 0) & (values <= 0)


def _ring_maximum(logs: Array) -> Array:
    return cv2.dilate(logs, OUTLINE, borderType=cv2.BORDER_REFLECT_101)


def _cell_means(values: Array) -> Array:
    padded = np.pad(values, [(0, -side % CELL) for side in values.shape])
    return cv2.resize(padded, None, fx=1 / CELL, fy=1 / CELL, interpolation=cv2.INTER_AREA)


def out_of_range(logs: Array) -> Array:
    """The smooth part of a scene that a denoiser for images would see beyond black or white."""
    level = cv2.GaussianBlur(logs, (0, 0), RANGE_WIDTH)
    return level - level.clip(-IN_RANGE, IN_RANGE)


class RadarTile:
    """`logs` is the log intensity less `centre`, with no holes. It is None if all is holes."""

    def __init__(self, values: Array, units: str, centre: float) -> None:
        self._values, self._unit = values, math.exp(centre)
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
            self.holes |= _blank(intensity)
            intensity[self.holes] = 0
        echo = intensity > 0
        # In units of e^centre. It keeps the zeros and negative values, which count in means.
        self._intensity = intensity
        if not echo.any():
            self.holes[:] = True
            return
        logs = np.log(intensity, np.zeros_like(intensity), where=echo)
        if not echo.all():
            logs = filled(logs, ~echo, mirror=True)
            # What noise removal took to zero or below was a deep fade of its surroundings.
            faded = ~echo & ~self.holes
            logs[faded] = cv2.blur(logs, (5, 5))[faded] - 0.7
        self._logs = self.logs = logs
        height = logs - _ring_maximum(logs)
        self._hidden = height > HIDDEN_DB * PER_DB
        if self._hidden.any() or height.min() < -DEEPEST_DB * PER_DB:
            around = cv2.filter2D(logs, -1, OUTLINE / OUTLINE.sum())
            self.logs = np.where(self._hidden, around, logs.clip(around - DEEPEST_DB * PER_DB))

    def target_share(self, logs: Array) -> Array:
        """How much of each pixel is passed through, given the solver's log reflectivity."""
        low, high = (db * PER_DB for db in TARGET_DB)
        height = self._logs - _ring_maximum(np.ascontiguousarray(logs, np.float32))
        target = np.clip((height - low) / (high - low), 0, 1)
        target[self._hidden] = 1
        return target

    def finished(self, logs: Array) -> Array:
        """The solver's log reflectivity as intensity, with true point targets and local means."""
        logs = np.ascontiguousarray(logs, np.float32)
        target = self.target_share(logs)
        estimate = np.exp(logs + target * (self._logs - logs))
        gain = self._level_gain(estimate, np.where(self.holes, 0, 1 - target))
        return estimate * (gain + target * (1 - gain))

    def _level_gain(self, estimate: Array, counted: Array) -> Array:
        """The smooth factor that gives the estimate the observation's local mean."""
        observed, estimated = (_cell_means(x * counted) for x in (self._intensity, estimate))
        weight = (_cell_means(counted) / np.maximum(estimated, 1e-30)) ** LEVEL_POWER
        width = LEVEL_WIDTH / CELL
        above, below = (
            cv2.GaussianBlur(x * weight, (0, 0), width, borderType=cv2.BORDER_CONSTANT)
            + LEVEL_PRIOR
            for x in (observed, estimated)
        )
        gain = cv2.resize((above / below).clip(*LEVEL_GAINS), None, fx=CELL, fy=CELL)
        return gain[: estimate.shape[0], : estimate.shape[1]]

    def in_units(self, intensity: Array, units: str) -> Array:
        """Back in the file's scale, with the holes as they came."""
        restored = from_intensity(intensity.astype(np.float64) * self._unit, units)
        return np.where(self.holes, self._values, restored).astype(self._values.dtype)
