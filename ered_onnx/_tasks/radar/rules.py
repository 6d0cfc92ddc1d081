"""The rules for a radar image: its units, its speckle, and the calls that remove that."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ered_onnx._measures.sample import Sample, draw_sample, varies
from ered_onnx._measures.speckle import Speckle, estimate_speckle
from ered_onnx._notes import Note
from ered_onnx._physics.speckle import to_intensity
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.settings import Settings
from ered_onnx._tasks import method_rules
from ered_onnx._tasks.methods import group_size
from ered_onnx._tasks.radar.looks import product_looks
from ered_onnx._tasks.rules import Case, fills, measurement
from ered_onnx._types import Array, Windowed
from ered_onnx.errors import InputError

# Calls of the network for white speckle, and for correlated speckle. The latter comes in whole
# scenes, where speed counts for more.
_CALLS = {"default": (4, 2), "draft": (1, 1), "best": (4, 4)}
# From this many pixels, correlated speckle gets one call in int8 where the model and the precision
# allow it, within the looks and the correlation for which that form is calibrated.
LARGE_SCENE, _QUANTISED_LOOKS, _QUANTISED_CORRELATION = 2_000_000, 16, 0.8


@dataclass(frozen=True)
class Reading:
    """What a sample of a radar image shows."""

    #: Of the observation's values, and of the result.
    units: str
    sar: str
    #: The median log intensity.
    centre: float
    #: None if it has too few pixels.
    speckle: Speckle | None
    #: The ENL that the user or the product gives, and what to tell of the product's.
    known_looks: float | None
    notes: tuple[Note, ...]
    #: How many of its pixels have backscatter.
    count: int
    #: Whether all its pixels are nodata, NaN or infinite.
    empty: bool


@dataclass(kw_only=True, eq=False)
class RadarCase(Case):
    reading: Reading
    #: For a date of a series: its speckle, as its ratios to other dates show it.
    own_speckle: Speckle | None = None


def read(observation: Observation, asked: Settings) -> tuple[Reading, Sample]:
    """Sample a radar image, and measure its level and its speckle."""
    name, sar = observation.name, asked.sar or observation.units
    if sar is None:
        raise InputError(f"{name} does not say its units: give --sar amplitude, intensity or db")
    units = "amplitude" if observation.modulus else sar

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
    known, looks, notes = logs[~np.isnan(logs)], asked.looks, list[Note]()
    speckle = estimate_speckle(logs, sample.corners, looks)
    if looks is None:
        looks, notes = product_looks(observation, speckle.looks if speckle else None)
        speckle = estimate_speckle(logs, sample.corners, looks) if looks else speckle
    centre = float(np.median(known)) if known.size else 0.0
    empty = math.isnan(sample.lowest)
    return Reading(units, sar, centre, speckle, looks, tuple(notes), known.size, empty), sample


def check_valid(readings: list[Reading], name: str) -> None:
    """Refuse a file or series in which no band or date has a valid pixel."""
    if all(reading.empty for reading in readings):
        raise InputError(f"{name} has no valid pixel: all are nodata, NaN or infinity")


def _negative_share(page: Windowed) -> float:
    """Return the fraction of the middle row's values that are negative, and no nodata marker."""
    row = page[page.shape[0] // 2 : page.shape[0] // 2 + 1, :]
    negative = row[row < 0]
    # A nodata marker is the lowest value, many times over.
    negative = negative[negative > negative.min(initial=0)]
    return len(negative) / max(np.isfinite(row).sum(), 1)


@fills("sar", "units")
def units(case: RadarCase) -> Decisions:
    """Take the units that the user gives, or else those that the file states."""
    stated, found = case.observation.units, case.reading.units
    text = f"reading the file as {found}, though it is labelled {stated}"
    notes = [Note("units-overridden", text)] * (stated not in (None, found))
    decided = case.decided.settling("file", sar=case.reading.sar)
    return decided.settling("file" if stated == found else "default", *notes, units=found)


@fills("centre")
def centre(case: RadarCase) -> Decisions:
    """Put the solver's zero at the scene's median log intensity."""
    return case.decided.settling("estimate", centre=case.reading.centre)


@fills("looks", "correlation")
def speckle(case: RadarCase) -> Decisions:
    """Take the product's ENL where it is to be trusted, and estimate the rest."""
    decided, reading = case.decided, case.reading
    if decided.is_open("looks") and not decided.series:
        decided = decided.settling("file", *reading.notes)
    if reading.known_looks:
        decided = decided.settling("file", looks=float(reading.known_looks))
    if reading.speckle is None:
        if decided.is_open("looks") and reading.count > 1:
            name = case.observation.name
            raise InputError(f"{name} has too few pixels to estimate the looks: give --looks")
        decided = decided.settling("default", looks=1.0)
    if (found := case.own_speckle or reading.speckle) is None:
        return decided.settling("default", correlation=(0.0, 0.0))
    down, across = map(float, found.correlation)
    return decided.settling("estimate", looks=float(found.looks), correlation=(down, across))


@measurement
def _is_quantised(case: Case) -> bool:
    """Tell whether the scene is large, and its speckle is one that the int8 form was made for."""
    decided, network = case.decided, method_rules.prior_of(case).network
    assert decided.looks and decided.correlation
    able = decided.method == "fast" and decided.precision != "full" and decided.quality != "best"
    calibrated = (
        decided.looks <= _QUANTISED_LOOKS and 0 < max(decided.correlation) <= _QUANTISED_CORRELATION
    )
    large = math.prod(case.observation.shape) >= LARGE_SCENE
    return bool(able and calibrated and large and network and network.despeckles_quantised)


@fills("int8_from")
def precision(case: Case) -> Decisions:
    """Allow int8 in all calls or in none."""
    sigma = 0.0 if _is_quantised(case) else None
    return case.decided.settling("default", int8_from=(sigma, sigma))


def _calls(case: Case) -> dict[str, Any]:
    decided, prior, calls = case.decided, method_rules.prior_of(case), None
    quality, correlated = decided.quality or "default", any(decided.correlation or ())
    if prior.info.noise == "log-speckle":
        calls = 1 if _is_quantised(case) else min(_CALLS[quality][correlated], group_size(decided))
    elif correlated and decided.scheduled:
        calls = 1  # the data step would put back speckle that a white-noise denoiser keeps
    # A denoiser for images knows only white noise.
    second = bool(prior.second) and decided.origins["model"] != "user"
    polished = second and quality != "draft" and not correlated
    return method_rules.fitted_calls(case, calls) | {"polished": polished}


#: The rules that follow from the speckle, and must run again where that is varied.
CALLING = (precision, method_rules.calls(_calls))
RULES = (
    method_rules.defaults,
    units,
    centre,
    speckle,
    method_rules.declined_at_no_strength,
    method_rules.model,
    method_rules.transform(),
    *CALLING,
)
