"""Planning a time series: one observation whose last axis is the date."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ered_onnx._measures import dates as measures
from ered_onnx._measures.sample import SIDE
from ered_onnx._measures.speckle import MOST_LOOKS
from ered_onnx._notes import Note
from ered_onnx._physics.speckle import to_intensity
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.stack import Stack
from ered_onnx._records.tile import Tile
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.radar import despeckle
from ered_onnx._tasks.radar.fusion import REACH
from ered_onnx._tasks.radar.rules import CALLING, RULES, RadarCase, Reading, check_valid, read
from ered_onnx._tasks.radar.series_tile import SeriesPlan, SeriesTile
from ered_onnx._tasks.replay import digest_of, first_record
from ered_onnx._tasks.rules import Rule, decide, fills
from ered_onnx._tasks.task import Solving
from ered_onnx._types import Array, Denoise, Windowed
from ered_onnx.errors import InputError

MOST_DATES = 250
# A tile's window holds at most this many values, over all its dates, and its core has at most
# this side. Both bound the memory.
_VALUES, _SIDE = 20_000_000, 896
_PATCHES = 32  # patches on which the dates are compared


@dataclass(kw_only=True, eq=False)
class _DateCase(RadarCase):
    """A date, with what its comparison with the others has shown."""

    gain: float
    repeated: bool


@fills("date_gain", "repeated")
def among_dates(case: _DateCase) -> Decisions:
    """Put on record how a date differs from the others in its level, and if it is a copy of one."""
    text = f"{case.observation.name} repeats an earlier date"
    notes = [Note("repeated-date", text)] * case.repeated
    return case.decided.settling("estimate", *notes, date_gain=case.gain, repeated=case.repeated)


def _cases(dates: Sequence[Observation], asked: Settings, denoiser: Denoise) -> list[_DateCase]:
    """Read each date, and compare them on the patches that they have in common."""
    readings, digests, cases = [], [], []
    for date in dates:
        reading, sample = read(date, asked)
        readings.append(reading)
        digests.append(digest_of(date, sample))
    check_valid(readings, "the series")
    patches = _common_patches(dates, readings)
    gains = measures.gains(patches, [reading.centre for reading in readings])
    patches -= gains[:, None, None, None]
    repeats = measures.repeats(patches)
    for index, (date, reading) in enumerate(zip(dates, readings, strict=True)):
        others = [i for i, repeat in enumerate(repeats) if i != index and not repeat]
        # An ENL that is given stays, as does that of complex samples.
        known = reading.known_looks or (None if reading.speckle else 1.0)
        own = None if repeats[index] else measures.own_speckle(patches, index, others, known)
        # A date's record holds only in the company of the same dates.
        digest = hashlib.sha256(repr((index, digests)).encode()).hexdigest()[:32]
        case = _DateCase(
            observation=date,
            asked=asked,
            denoiser=denoiser,
            decided=first_record(asked, denoiser, date, digest),
            reading=reading,
            own_speckle=own,
            gain=float(gains[index]),
            repeated=bool(repeats[index]),
        )
        cases.append(case)
    return cases


def _bare_plan(case: RadarCase) -> despeckle.RadarPlan:
    """Return a case's plan without its values, which each tile brings."""
    plan = despeckle.plan_of(case)
    return replace(plan, observation=plan.observation.holding(np.empty((0, 0))))


def _variant(case: RadarCase, **entries: Any) -> RadarCase:
    """Return the case with other speckle or another quality, and the calls that suit those."""
    given = case.decided.origins.get("iterations") == "user" and "quality" not in entries
    decided = case.decided.without(
        [*entries, "int8_from", "polished", *["iterations"] * (not given)]
    )
    case = replace(case, decided=decided.settling("default", **entries), measurements={})
    decide(case, CALLING)
    return case


def _planner(
    rules: Sequence[Rule], observations: Sequence[Observation], asked: Settings, denoiser: Denoise
) -> list[Plan]:
    """Return one plan for all the observations, which are dates on one grid."""
    name, count = observations[0].name, len(observations)
    if not 2 <= count <= MOST_DATES:
        raise InputError(f"a series has 2 to {MOST_DATES} dates, and that of {name} has {count}")
    if asked.method != "fast" or asked.sigma is not None:
        raise InputError("--series needs the fast method, without --sigma and --lambda")
    cases = _cases(observations, asked, denoiser)
    records = tuple(decide(case, rules) for case in cases)
    looks = np.array([0 if date.repeated else date.looks for date in records])
    correlations = np.array([date.correlation for date in records])
    correlation = looks @ correlations / looks.sum()
    mean = _variant(
        cases[0],
        looks=float(min(looks.sum(), MOST_LOOKS)),
        correlation=tuple(np.where(correlation < 0.05, 0, correlation.round(3)).tolist()),
    )
    # The whole shows the typical date's speckle.
    whole = replace(
        records[0].settling("default", *(x for date in records for x in date.notes), parts=records),
        looks=float(np.median(looks[looks > 0])),
        correlation=tuple(np.median(correlations, 0).tolist()),
        image="",
    )
    plan = SeriesPlan(
        observation=Observation(values=Stack([each.values for each in observations]), name=name),
        decided=whole,
        tile_side=min(math.isqrt(_VALUES // count) - 2 * REACH, _SIDE),
        dates=tuple(map(_bare_plan, cases)),
        drafts=tuple(_bare_plan(_variant(case, quality="draft")) for case in cases),
        mean=_bare_plan(mean),
        mean_draft=_bare_plan(_variant(mean, quality="draft")),
    )
    return [plan]


def _solve(tile: Tile, prior: Prior) -> Solving:
    series = SeriesTile(tile, prior)
    start = np.moveaxis(series.start, 0, 2)
    iterates = iter(()) if tile.plan.decided.declined else series.iterates()
    return Solving(start, iterates, series.result, inspect=series.inspect)


def _scoring(plan: Plan, reference: Windowed) -> Callable[[Array], Array]:
    assert isinstance(plan, SeriesPlan) and isinstance(reference, Stack)
    return partial(_by_date, list(map(despeckle.scoring, plan.dates, reference.dates)))


def _by_date(functions: Sequence[Callable[[Array], Array]], stack: Array) -> Array:
    dates = [f(stack[..., index]).astype(stack.dtype) for index, f in enumerate(functions)]
    return np.moveaxis(np.stack(dates), 0, 2)


def _common_patches(dates: Sequence[Observation], readings: Sequence[Reading]) -> Array:
    """Return dates×N×h×w log intensities, around the homogeneous blocks of any of them."""
    shape = np.array(dates[0].shape)
    size = np.minimum(shape, SIDE)
    blocks = [np.empty((0, 2), int), *(x.speckle.homogeneous for x in readings if x.speckle)]
    corners = np.unique(np.concatenate(blocks) // size * size, axis=0)
    chosen = np.sort(np.random.default_rng(0).permutation(len(corners))[:_PATCHES])
    patches = np.empty((len(dates), len(chosen), *size), np.float32)
    for date, reading, own in zip(dates, readings, patches, strict=True):
        for patch, (row, col) in zip(own, np.minimum(corners[chosen], shape - size), strict=True):
            values = date.values[row : row + size[0], col : col + size[1]]
            with np.errstate(divide="ignore", invalid="ignore"):
                patch[:] = np.log(to_intensity(values, reading.units))
    patches[np.isinf(patches)] = np.nan
    return patches


TASK = replace(
    despeckle.TASK,
    rules=(*RULES, among_dates),
    planner=_planner,
    solve=_solve,
    context=lambda plan, radius: max(radius, REACH),
    scoring=_scoring,
)
