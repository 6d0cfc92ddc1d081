"""A radar tile on its way to the solver and back: holes, zeros, point targets and radiometry."""

import math

import cv2
import numpy as np

from ered_onnx._physics.speckle import from_intensity, to_intensity
from ered_onnx._types import Array

# A run of equal values up to zero, in one of these shapes, is a border and not a dark echo.
_BLANK_SHAPES = ((5, 5), (1, 25), (25, 1))
# A point target is passed through in part from the first height above its ring, wholly from the
# second. The ring is the outline of a square with this side.
TARGET_DB, RING = (17.0, 23.0), 7
# Local means are matched over a Gaussian of this width in pixels, on cells of this side.
LEVEL_WIDTH, CELL = 16, 8
#: How far the steps here look, beyond what the solver does.
REACH = 2 * LEVEL_WIDTH


def _blank(values: Array) -> Array:
    blank = np.zeros(values.shape, np.uint8)
    for shape in _BLANK_SHAPES:
        element = np.ones(shape, np.uint8)
        top = cv2.dilate(values, element)
        if min(values.shape) >= min(shape) and max(shape) <= values.shape[np.argmax(shape)]:
            inside = (top <= 0) & (top == cv2.erode(values, element))
            blank |= cv2.dilate(inside.view(np.uint8), element)
    # The tips of a slanted border hold none of the shapes.
    return (cv2.dilate(blank, np.ones((5, 5), np.uint8)) > 0) & (values <= 0)


def _mirror_into(holes: Array, logs: Array) -> Array:
    """Fill holes with the mirror image of their shore, which has its level and its speckle."""
    from scipy.ndimage import distance_transform_edt

    shore = distance_transform_edt(holes, return_distances=False, return_indices=True)[:, holes]
    mirrored = (2 * shore - np.nonzero(holes)).clip(0, np.array(holes.shape)[:, None] - 1)
    filled = logs.copy()
    filled[holes] = logs[tuple(np.where(holes[tuple(mirrored)], shore, mirrored))]
    return filled


def _cell_sums(values: Array) -> Array:
    padded = np.pad(values, [(0, -side % CELL) for side in values.shape])
    return cv2.resize(padded, None, fx=1 / CELL, fy=1 / CELL, interpolation=cv2.INTER_AREA)


class RadarTile:
    """`logs` is the log intensity less `centre`, with no holes. It is None if all is holes."""

    def __init__(self, values: Array, units: str, centre: float) -> None:
        self._values, self._unit = values, math.exp(centre)
        self.logs: Array | None = None
        self.holes = ~np.isfinite(values)
        if self.holes.all() or (units != "db" and not (values > 0).any()):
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
        #: In units of e^centre. It keeps the zeros and negative values, which count in means.
        self.intensity = intensity
        if not echo.any():
            self.holes[:] = True
            return
        logs = np.log(intensity, np.zeros_like(intensity), where=echo)
        if not echo.all():
            logs = _mirror_into(~echo, logs)
            # What noise removal took to zero or below was a deep fade of its surroundings.
            faded = ~echo & ~self.holes
            logs[faded] = cv2.blur(logs, (5, 5))[faded] - 0.7
        self.logs = logs

    def finished(self, logs: Array) -> Array:
        """The solver's log reflectivity as intensity, with true point targets and local means."""
        assert self.logs is not None
        ring = np.pad(np.zeros((RING - 2, RING - 2), np.uint8), 1, constant_values=1)
        logs = np.ascontiguousarray(logs, np.float32)
        around = cv2.dilate(logs, ring, borderType=cv2.BORDER_REFLECT_101)
        low, high = (db * math.log(10) / 10 for db in TARGET_DB)
        target = np.clip((self.logs - around - low) / (high - low), 0, 1)
        estimate = np.exp(logs + target * (self.logs - logs))
        gain = self._level_gain(estimate, np.where(self.holes, 0, 1 - target))
        return estimate * (gain + target * (1 - gain))

    def _level_gain(self, estimate: Array, counted: Array) -> Array:
        """The smooth factor that gives the estimate the observation's local mean."""
        observed, estimated = (_cell_sums(x * counted) for x in (self.intensity, estimate))
        # Each cell counts relative to its own level, or a city would set the gain of the sea.
        weight = _cell_sums(counted) / np.maximum(estimated, 1e-30)
        width = LEVEL_WIDTH / CELL
        above, below = (
            cv2.GaussianBlur(x * weight, (0, 0), width, borderType=cv2.BORDER_CONSTANT) + 1e-4
            for x in (observed, estimated)
        )
        gain = cv2.resize((above / below).clip(0.05, 2), None, fx=CELL, fy=CELL)
        return gain[: estimate.shape[0], : estimate.shape[1]]

    def in_units(self, intensity: Array, units: str) -> Array:
        """Back in the file's scale, with the holes as they came."""
        restored = from_intensity(intensity.astype(np.float64) * self._unit, units)
        return np.where(self.holes, self._values, restored).astype(self._values.dtype)
