"""Despeckling: radar intensity times Gamma noise, solved in the log domain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._engine.catalogue import SPECKLE_NET
from ered_onnx._measures.speckle import BLOCK
from ered_onnx._physics.speckle import draw_speckle, from_intensity, to_amplitude, to_intensity
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Mean, Totals
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.radar.iterates import radar_iterates
from ered_onnx._tasks.radar.rules import RULES, RadarCase, check_valid, read
from ered_onnx._tasks.radar.tile import CELL, RadarTile
from ered_onnx._tasks.replay import digest_of, first_record
from ered_onnx._tasks.rules import Rule, decide
from ered_onnx._tasks.strength import gentler, smoother
from ered_onnx._tasks.task import Solving, Task
from ered_onnx._types import Array, Denoise, Windowed
from ered_onnx.errors import InputError

_LEVEL_REACH = 48  # pixels over which local means are matched


@dataclass(frozen=True, kw_only=True)
class RadarPlan(Plan):
    #: The row and column of each of the most homogeneous blocks, where the ENL is measured.
    homogeneous: Array

    @property
    def units(self) -> str:
        """Those of the observation's values."""
        return str(self.decided.units)


def plan_of(case: RadarCase) -> RadarPlan:
    """Return the plan of a case whose record is complete."""
    speckle = case.reading.speckle
    homogeneous = speckle.homogeneous if speckle else np.empty((0, 2), int)
    return RadarPlan(observation=case.observation, decided=case.decided, homogeneous=homogeneous)


def _planner(
    rules: Sequence[Rule], pages: Sequence[Observation], asked: Settings, denoiser: Denoise
) -> list[Plan]:
    plans: list[Plan] = []
    readings = []
    for page in pages:
        reading, sample = read(page, asked)
        readings.append(reading)
        first = first_record(asked, denoiser, page, digest_of(page, sample))
        case = RadarCase(
            observation=page, asked=asked, denoiser=denoiser, decided=first, reading=reading
        )
        decide(case, rules)
        plans.append(plan_of(case))
    check_valid(readings, pages[0].name)
    return plans


def at_strength(restored: Array, values: Array, plan: RadarPlan) -> Array:
    """Mix a result with the observed `values`, as intensities, so that the mean is kept."""
    decided, sar = plan.decided, str(plan.decided.sar)
    if decided.strength >= 1:
        return restored
    if not decided.strength and sar == plan.units:
        return values
    pair = to_intensity(restored.astype(np.float64), sar), to_intensity(values, plan.units)
    with np.errstate(divide="ignore"):
        mixed = from_intensity(gentler(*pair, decided.strength), sar)
    # Holes came back as they were.
    return np.where((restored == values) | ~np.isfinite(mixed), restored, mixed).astype(
        values.dtype
    )


def _solve(tile: Tile, prior: Prior) -> Solving:
    plan, decided = tile.plan, tile.plan.decided
    assert isinstance(plan, RadarPlan)
    radar = RadarTile(tile.values, plan.units, decided.centre, decided.looks or 1)
    if radar.logs is None:
        return Solving(tile.values, iter(()), lambda x: x)

    def result(x: Array) -> Array:
        restored = radar.in_units(radar.finished(smoother(x, decided.strength)), str(decided.sar))
        return at_strength(restored, tile.values, plan)

    def inspect(core: Array) -> Totals:
        return speckle_totals(plan, tile, np.where(radar.holes, np.nan, tile.values), core)

    if decided.declined:
        return Solving(radar.logs, iter(()), result, inspect=inspect)
    return Solving(*radar_iterates(radar.logs, plan, prior), result, inspect=inspect)


def scoring(plan: Plan, reference: Windowed) -> Callable[[Array], Array]:
    """Return the function that takes a result to its amplitude, with the peak at 1."""
    units = str(plan.decided.sar)
    bands = (reference[top : top + 256, :] for top in range(0, reference.shape[0], 256))
    peak = max(np.nan_to_num(to_amplitude(band, units), posinf=0).max() for band in bands)
    # An 8-bit amplitude is scored as images are.
    return partial(_amplitude, units, 255.0 if 16 < peak < 255.01 else float(peak) or 1.0)


def _degrade(clean: Array, settings: Settings, rng: np.random.Generator) -> Array:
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


def speckle_totals(plan: RadarPlan, tile: Tile, observed: Array, core: Array) -> Totals:
    """The sums for a `SpeckleCheck` of a tile's core. `observed` is its window, NaN at nodata."""
    before = to_intensity(observed[tile.core()], plan.units)
    after = to_intensity(core, str(plan.decided.sar))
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


TASK = Task(
    rules=RULES,
    planner=_planner,
    solve=_solve,
    context=lambda plan, radius: max(radius, _LEVEL_REACH),
    model=lambda how: SPECKLE_NET if how.sigma is None else "",
    scoring=scoring,
    degrade=_degrade,
    radar=True,
    size_multiple=CELL,
)
