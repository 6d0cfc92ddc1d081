"""Despeckling: radar intensity times Gamma noise, solved in the log domain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._engine.catalogue import SPECKLE_NET
from ered_onnx._measures.sample import draw_sample, varies
from ered_onnx._measures.speckle import BLOCK, estimate_speckle
from ered_onnx._physics.speckle import draw_speckle, from_intensity, to_amplitude, to_intensity
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Mean, Totals
from ered_onnx._tasks.methods import group_size, with_fitted_steps
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.radar.iterates import radar_iterates
from ered_onnx._tasks.radar.looks import product_looks
from ered_onnx._tasks.radar.tile import CELL, RadarTile
from ered_onnx._tasks.task import Solving, Task
from ered_onnx._types import Array, Windowed
from ered_onnx.errors import InputError

# Calls of the network for white speckle, and for correlated speckle. The latter comes in whole
# scenes, where speed counts for more.
_CALLS = {"default": (4, 2), "draft": (1, 1), "best": (4, 4)}
# From this many pixels, correlated speckle gets one call in int8 where the model and the precision
# allow it, within the looks and the correlation for which that form is calibrated.
LARGE_SCENE, _QUANTISED_LOOKS, _QUANTISED_CORRELATION = 2_000_000, 16, 0.8
_LEVEL_REACH = 48  # pixels over which local means are matched


@dataclass(frozen=True, kw_only=True)
class RadarPlan(Plan):
    #: The units of the observation's values. `settings.sar` has those of the result.
    units: str
    #: The median log intensity.
    centre: float
    #: The row and column of each of the most homogeneous blocks, where the ENL is measured.
    homogeneous: Array
    #: Whether the whole observation has at least `LARGE_SCENE` pixels.
    large: bool


class Despeckling(Task):
    radar = True
    size_multiple = CELL

    def model(self, settings: Settings) -> str:
        return SPECKLE_NET if settings.sigma is None else ""

    def estimate(
        self, observations: Sequence[Observation], settings: Settings, prior: Prior
    ) -> list[Plan]:
        return [_planned(observation, settings) for observation in observations]

    def for_fast(self, plan: Plan, prior: Prior) -> Plan:
        settings = plan.settings
        assert isinstance(plan, RadarPlan) and settings.looks
        quality, correlated = settings.quality or "default", any(settings.correlation)
        calibrated = (
            settings.looks <= _QUANTISED_LOOKS
            and max(settings.correlation) <= _QUANTISED_CORRELATION
        )
        able = quality != "best" and bool(prior.network and prior.network.despeckles_quantised)
        plan, calls = (
            replace(plan, quantised=plan.large and correlated and calibrated and able),
            None,
        )
        if prior.info.noise == "log-speckle":
            calls = 1 if plan.quantised else min(_CALLS[quality][correlated], group_size(settings))
        elif correlated and prior.scheduled:
            calls = 1  # the data step would put back speckle that a white-noise denoiser keeps
        plan = with_fitted_steps(plan.choosing(iterations=settings.iterations or calls), prior)
        # A denoiser for images knows only white noise.
        return replace(plan, polished=bool(prior.second) and quality != "draft" and not correlated)

    def context(self, plan: Plan, receptive_radius: int) -> int:
        return max(receptive_radius, _LEVEL_REACH)

    def solve(self, tile: Tile, prior: Prior) -> Solving:
        plan, units = tile.plan, str(tile.plan.settings.sar)
        assert isinstance(plan, RadarPlan)
        radar = RadarTile(tile.values, plan.units, plan.centre)
        if radar.logs is None:
            return Solving(tile.values, iter(()), lambda x: x)

        def result(x: Array) -> Array:
            return radar.in_units(radar.finished(x), units)

        def inspect(core: Array) -> Totals:
            return speckle_totals(plan, tile, np.where(radar.holes, np.nan, tile.values), core)

        start, iterates = radar_iterates(radar.logs, plan, prior)
        return Solving(start, iterates, result, inspect=inspect)

    def scoring(self, plan: Plan, reference: Windowed) -> Callable[[Array], Array]:
        units = str(plan.settings.sar)
        bands = (reference[top : top + 256, :] for top in range(0, reference.shape[0], 256))
        peak = max(np.nan_to_num(to_amplitude(band, units), posinf=0).max() for band in bands)
        # An 8-bit amplitude is scored as images are.
        return partial(_amplitude, units, 255.0 if 16 < peak < 255.01 else float(peak) or 1.0)

    def degrade(self, clean: Array, settings: Settings, rng: np.random.Generator) -> Array:
        if settings.looks is None or settings.sar is None:
            raise InputError("adding speckle needs --looks, and --sar amplitude, intensity or db")
        correlation = settings.correlation or (0.0, 0.0)
        if any(correlation) and (settings.looks % 1 or settings.looks > 256):
            raise InputError("correlated speckle needs a whole number of looks, up to 256")
        # A Gaussian filter of width w leaves neighbouring intensities correlated by e^(−1 / 2w²).
        widths = [(-2 * np.log(rho)) ** -0.5 if rho else 0 for rho in correlation]
        speckle = draw_speckle(clean.shape, settings.looks, widths, rng)
        return from_intensity(to_intensity(clean, settings.sar) * speckle, settings.sar)


def _amplitude(units: str, peak: float, values: Array) -> Array:
    return to_amplitude(values, units) / peak


def _planned(observation: Observation, settings: Settings) -> RadarPlan:
    """Settle the units, and estimate the ENL and the correlation where they are not given."""
    name, asked = observation.name, settings.sar or observation.units
    if asked is None:
        raise InputError(f"{name} does not say its units: give --sar amplitude, intensity or db")
    units, notes = "amplitude" if observation.modulus else asked, []
    if observation.units not in (None, units):
        notes.append(f"reading the file as {units}, though it is labelled {observation.units}")

    def has_backscatter(patches: Array) -> Array:
        valid = np.isfinite(patches) if units == "db" else patches > 0
        return (valid.mean((1, 2)) > 0.02) & varies(patches)

    sample = draw_sample(observation.values, has_backscatter)
    # Noise removal can leave half of a dark sea negative. In decibels, all but a town is.
    most = 0.9 if len(sample.patches) else 0.5
    if units != "db" and _negative_share(observation.values) > most:
        raise InputError(f"{name} is mostly negative, as no {units} is: is it --sar db?")
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(to_intensity(sample.patches, units))
    logs[np.isinf(logs)] = np.nan
    known = logs[~np.isnan(logs)]
    speckle = estimate_speckle(logs, sample.corners, settings.looks)
    if settings.looks is None:
        looks, more = product_looks(observation, speckle.looks if speckle else None)
        settings, notes = replace(settings, looks=looks), notes + ([] if settings.series else more)
        speckle = estimate_speckle(logs, sample.corners, looks) if looks else speckle
    if speckle is None and settings.looks is None and known.size > 1:
        raise InputError(f"{name} has too few pixels to estimate the looks: give --looks")
    estimates = {
        "looks": speckle.looks if speckle else 1.0,
        "correlation": speckle.correlation if speckle else (0.0, 0.0),
    }
    estimates = {key: value for key, value in estimates.items() if getattr(settings, key) is None}
    plan = RadarPlan(
        observation=observation,
        settings=replace(settings, sar=asked),
        notes=tuple(notes),
        units=units,
        centre=float(np.median(known)) if known.size else 0.0,
        homogeneous=speckle.homogeneous if speckle else sample.corners[:0],
        large=math.prod(observation.shape) >= LARGE_SCENE,
    )
    return plan.estimating(**estimates) if speckle else plan.choosing(**estimates)


def _negative_share(page: Windowed) -> float:
    """The fraction of the middle row's values that are negative, and no nodata marker."""
    row = page[page.shape[0] // 2 : page.shape[0] // 2 + 1, :]
    negative = row[row < 0]
    # A nodata marker is the lowest value, many times over.
    negative = negative[negative > negative.min(initial=0)]
    return len(negative) / max(np.isfinite(row).sum(), 1)


def speckle_totals(plan: RadarPlan, tile: Tile, observed: Array, core: Array) -> Totals:
    """The sums for a `SpeckleCheck` of a tile's core. `observed` is its window, NaN at nodata."""
    before = to_intensity(observed[tile.core()], plan.units)
    after = to_intensity(core, str(plan.settings.sar))
    data = ~np.isnan(before) & (after > 0)
    totals = Totals(ratio=Mean.of(before[data] / after[data]))
    places = plan.homogeneous - (tile.down.core.start, tile.across.core.start)
    places = places[((places >= 0) & (places + BLOCK <= core.shape)).all(1)]
    if len(places):
        whole, *pair = (
            sliding_window_view(x, (BLOCK, BLOCK))[*places.T] for x in (data, before, after)
        )
        blocks = np.stack(pair)[:, whole.all((1, 2))]
        spread = (blocks / blocks.mean((2, 3), keepdims=True)).var((2, 3))
        totals.looks = list(zip(*(1 / np.maximum(spread, 1e-9)).tolist(), strict=True))
    return totals


TASK = Despeckling()
