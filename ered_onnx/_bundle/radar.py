"""The steps before and after despeckling: nodata, point targets, and keeping the local mean."""

import math

import numpy as np

from ered_onnx._bundle.arrays import GraphArrays, reflected
from ered_onnx._engine.graph import Value
from ered_onnx._measures import sample
from ered_onnx._physics.speckle import log_threshold
from ered_onnx._tasks.radar import tile as radar


def _median(logs: Value, valid: Value) -> Value:
    """Of the valid pixels in whole patches, as `restore` samples them. 0 if there is none."""
    rows, cols = (side - side % side.at_most(sample.SIDE) for side in logs.sides())
    known = logs[..., :rows, :cols].map("Compress", valid[..., :rows, :cols].reshape(-1))
    known = known.map("Pad", known.graph.ints(0, (known.shape[0] < 1).cast(np.int64)))
    half = known.shape[0] / 2 + 1
    lower, upper = (known.graph.top(x, half).map("ReduceMin", keepdims=0) for x in (known, -known))
    return (lower - upper) / 2


def _cell_means(values: Value) -> Value:
    cell = [radar.CELL] * 2
    padded = values.pad([0] * 4, [0, 0, *(-side % radar.CELL for side in values.sides())])
    return padded.map("AveragePool", kernel_shape=cell, strides=cell)


def _gaussian(values: Value, width: float, mirror: bool) -> Value:
    """OpenCV's Gaussian blur. Beyond the border is the mirror image, or else zero."""
    reach = (round(8 * width + 1) | 1) // 2
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    around = [0, 0, reach, reach]
    values = reflected(values, reach) if mirror else values.pad(around, around)
    for shape in ((1, 1, -1, 1), (1, 1, 1, -1)):
        values = values.map("Conv", values.like(taps.reshape(shape) / taps.sum()))
    return values


def _smoothed(cells: Value) -> Value:
    return _gaussian(cells, radar.LEVEL_WIDTH / radar.CELL, mirror=False)


def _upsampled(cells: Value, like: Value) -> Value:
    """Interpolate a grid of cell means to the size of `like`."""
    rows, cols = like.sides()
    scales = cells.like([1, 1, radar.CELL, radar.CELL])
    return cells.map("Resize", None, scales, mode="linear")[..., :rows, :cols]


def _ring_maximum(logs: Value) -> Value:
    """The largest value on a square ring around each pixel."""
    ring, (rows, cols) = radar.RING, logs.sides()
    logs = reflected(logs, ring // 2)
    wide, tall = (logs.map("MaxPool", kernel_shape=shape) for shape in ([1, ring], [ring, 1]))
    edges = wide[..., :rows, :], wide[..., ring - 1 :, :], tall[..., :cols], tall[..., ring - 1 :]
    return logs.graph("Max", *edges)


def _ramp_db(logs: Value, decibels: tuple[float, float]) -> Value:
    low, high = (db * radar.PER_DB for db in decibels)
    return ((logs - low) / (high - low)).clip(0, 1)


class RadarScene:
    """A scene as the solver sees it: log intensity, with nodata and point targets filled in."""

    def __init__(self, values: Value, units: str) -> None:
        self._values = values.reshape(1, 1, *values.sides())
        # Amplitudes are never squared, so no unit overflows single precision.
        self._db = units == "db"
        self._per_unit = {"amplitude": 2, "intensity": 1, "db": radar.PER_DB}[units]
        logs = (self._values if self._db else self._values.at_least(0).log()) * self._per_unit
        valid = logs.finite() & (self._values > (-math.inf if self._db else 0))
        # A scene without speckle is blank, whatever value it was filled with.
        highest = self._values.where(valid, -math.inf).map("ReduceMax")
        self._valid = valid & (self._values.where(valid, math.inf).map("ReduceMin") < highest)
        self._centre = _median(logs, self._valid)
        logs, self._weights = (logs - self._centre).where(self._valid, 0), self._valid.cast()
        total, share = (_smoothed(_cell_means(x)) for x in (logs, self._weights))
        self._logs = logs.where(self._valid, _upsampled(total / (share + 1e-6), logs))
        self._targets = self._logs - _ring_maximum(self._logs) > radar.HIDDEN_DB * radar.PER_DB
        outline = logs.like(radar.OUTLINE[None, None] / radar.OUTLINE.sum())
        around = reflected(self._logs, radar.RING // 2).map("Conv", outline)
        shallow = self._logs.at_least(around - radar.DEEPEST_DB * radar.PER_DB)
        self._filled = around.where(self._targets, shallow)
        #: The log intensity less its median, 1×H×W.
        self.logs = self._filled[0]

    def out_of_range(self) -> Value:
        """The smooth part of `logs` that lies outside the range of a denoiser for photographs."""
        level = _gaussian(self._filled, radar.RANGE_WIDTH, mirror=True)[0]
        return level - level.clip(-radar.IN_RANGE, radar.IN_RANGE)

    def restored(self, logs: Value, looks: Value) -> Value:
        """From the solver's result to H×W in the input's units, with its targets and local mean."""
        logs = logs.reshape(1, 1, *logs.sides())
        total, share = (_smoothed(_cell_means(x)) for x in (logs, logs * 0 + 1))
        bright = _ramp_db(logs - _upsampled(total / share, logs), radar.BRIGHT_DB)
        xp = GraphArrays(logs.graph)
        low, high = (log_threshold(looks, rate, xp) for rate in radar.FALSE_ALARMS)
        target = ((self._logs - _ring_maximum(logs) - low) / (high - low)).clip(0, 1)
        target = target.at_least(self._targets.cast())
        logs = logs + target * (self._logs - logs)
        estimate, counted = logs.exp(), self._weights * (1 - target)
        for part in (bright * counted, counted):
            gain = 1 + part * (self._local_gain(estimate, part) - 1)
            estimate, logs = estimate * gain, logs + gain.log()
        scaled = (logs + self._centre) / self._per_unit
        restored = scaled if self._db else scaled.exp()
        return restored.where(self._valid, self._values).reshape(*logs.sides())

    def _local_gain(self, estimate: Value, weights: Value) -> Value:
        observed, estimated = (_cell_means(x * weights) for x in (self._logs.exp(), estimate))
        weight = _cell_means(weights) / estimated.at_least(1e-30)
        weight = weight**radar.LEVEL_POWER
        above, below = (_smoothed(x * weight) + radar.LEVEL_PRIOR for x in (observed, estimated))
        return _upsampled((above / below).clip(*radar.LEVEL_GAINS), estimate)
