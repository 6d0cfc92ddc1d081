"""The rules for an image whose channels, or whose Bayer mosaic's planes, have their own noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ered_onnx._measures.planes import are_separate, is_mosaic
from ered_onnx._notes import Note
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.settings import PHOTON_NUMBERS
from ered_onnx._records.values import flag
from ered_onnx._tasks.optical.levels import valid_patches
from ered_onnx._tasks.optical.pages import ImageCase, surveyed
from ered_onnx._tasks.optical.photons import has_photons, is_in_parts, is_noise_open
from ered_onnx._tasks.rules import Rule, decide, fills, measurement
from ered_onnx._types import Array, Windowed
from ered_onnx.errors import InputError

_MOSAIC = Note("mosaic", "the image is a Bayer mosaic, whose four planes are denoised one by one")
_CHANNELS = Note(
    "separate-channels", "the channels are unlike a photograph's, and are restored one by one"
)
# What a part has of its own: how it is read, its noise, and the numbers that follow from that.
_NUMBERS = ("sigma", "lambda_", "step", "final_sigma", "final_lambda", "int8_from")
_OWN = (
    "nodata", "black", "white", "clipping", "ceiling", "defect_test", "noise_range", "noise_model",
    "noise", *PHOTON_NUMBERS, "photon_white", "camera_noise", "noise_spectrum", "impulses",
    "stripes", *_NUMBERS,
)  # fmt: skip


def part_index(number: int, ndim: int) -> tuple[Any, ...]:
    """Return where a part lies in the whole: a channel, or without channels a mosaic's plane."""
    return np.s_[..., number] if ndim == 3 else np.s_[number // 2 :: 2, number % 2 :: 2]


@dataclass(frozen=True)
class _Part:
    """One part of an image, read by windows."""

    whole: Windowed
    number: int

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.whole.shape
        return np.broadcast_to(0, shape)[part_index(self.number, len(shape))].shape

    def __getitem__(self, window: tuple[slice, slice], /) -> Array:
        ndim = len(self.whole.shape)
        step = 1 if ndim == 3 else 2
        rows, cols = (range(side)[part] for side, part in zip(self.shape, window, strict=True))
        down, across = (slice(step * x.start, step * x.stop) for x in (rows, cols))
        return np.ascontiguousarray(self.whole[down, across][part_index(self.number, ndim)])


def part_of(observation: Observation, number: int) -> Observation:
    """Return one channel of an image, or one plane of a mosaic."""
    values, halved = _Part(observation.values, number), len(observation.values.shape) == 2
    return replace(observation, values=values, bayer=None, halved=halved)


def _has_own_numbers(decided: Decisions) -> bool:
    """Tell whether the noise is given for each part."""
    return any(isinstance(getattr(decided, name), tuple) for name in PHOTON_NUMBERS)


@fills("mosaic")
def mosaic(case: ImageCase) -> Decisions:
    """Recognise a raw Bayer mosaic, by what the file says or by its 2×2 pattern."""
    image, decided = case.observation, case.decided
    if len(image.shape) == 3 or min(image.shape) < 2:
        return decided.settling("default", mosaic=False)
    if image.bayer:
        return decided.settling("file", mosaic=True)
    return decided.settling("estimate", mosaic=not image.lossy and is_mosaic(valid_patches(case)))


@fills("separate_channels")
def separate_channels(case: ImageCase) -> Decisions:
    """Part the channels if their noise is given apart, or if they are unlike a photograph's."""
    decided, colour = case.decided, len(case.observation.shape) == 3
    if not colour or _has_own_numbers(decided) or decided.grey or not is_noise_open(case):
        return decided.settling("default", separate_channels=colour and _has_own_numbers(decided))
    return decided.settling("estimate", separate_channels=are_separate(valid_patches(case)))


def check_parts(takes_mosaics: bool) -> Rule:
    """Make the check that an image has the parts which its record speaks of."""

    def check(case: ImageCase) -> None:
        decided, (_, _, *channels), name = (
            case.decided,
            case.observation.shape,
            case.observation.name,
        )
        if decided.mosaic and channels:
            raise InputError(f"a Bayer mosaic has one channel, and {name} has 3")
        if decided.mosaic and not takes_mosaics:
            raise InputError(
                f"{name} is a Bayer mosaic, whose colours --task {decided.task} would "
                "mix: demosaic it first, or pass --no-mosaic (mosaic=False) to take it as grey"
            )
        if decided.mosaic and min(case.observation.shape) < 2:
            raise InputError(f"{name} is too small to be a Bayer mosaic")
        if not (channels or decided.mosaic) and _has_own_numbers(decided):
            raise InputError(f"{name} has one channel: give one number, not one for each channel")
        if decided.separate_channels and not channels:
            raise InputError(f"{name} has one channel, so --separate-channels does not apply")

    return Rule((), check)


def _first_record(whole: Decisions, number: int, count: int) -> Decisions:
    """Return what a part starts from: all that was given, and the whole's blur."""
    given = [name for name, origin in whole.origins.items() if origin in ("user", "report")]
    given += ["noise_range"] * (not whole.is_open("noise"))
    decided = whole.only({*given} - {"psf", "psf_error", "mosaic", "separate_channels", "parts"})
    for name in PHOTON_NUMBERS:
        if isinstance(numbers := getattr(decided, name), tuple):
            if len(numbers) != count:
                raise InputError(
                    f"{flag(name)} has {len(numbers)} numbers: give one for each channel"
                )
            decided = replace(decided, **{name: numbers[number]})
    psf = {"psf": whole.psf.channel(number), "tone_curve": "none"} if whole.psf else {}
    return decided.settling("default", **psf, mosaic=False, separate_channels=False)


def _around_linear(rules: Sequence[Rule]) -> tuple[Sequence[Rule], Sequence[Rule]]:
    """Part the rules into those that describe an image, and those that choose how to solve it."""
    end = next(place for place, rule in enumerate(rules, 1) if "linear" in rule.entries)
    return rules[:end], [rule for rule in rules[end:] if rule is not parts]


@measurement
def part_cases(case: ImageCase) -> list[ImageCase]:
    """Describe each part as an image of its own, under the whole's PSF. [] if there are none."""
    whole, cases = case.decided, []
    count = 0 if whole.declined or not is_in_parts(whole) else 4 if whole.mosaic else 3
    for number in range(count):
        planes = [part_of(plane, number) for plane in case.planes]
        survey = surveyed(planes, case.asked.nodata)
        extent = survey.extent or case.extent
        decided = _first_record(whole, number, count)
        own: dict[str, Any] = {"observation": planes[0], "planes": planes, "survey": survey}
        part = replace(case, **own, extent=extent, whole=extent, decided=decided, measurements={})
        decided = decide(part, _around_linear(case.rules)[0])
        # The PSF was taken as exact. Photon noise has measured its error with the level.
        if decided.origins["noise"] == "estimate" and whole.psf_error and not has_photons(decided):
            part.decided = replace(decided, noise=math.hypot(decided.noise or 0, whole.psf_error))
        cases.append(part)
    return cases


def _joined(part: Decisions, whole: Decisions, number: int) -> Decisions:
    """Return a part's whole record: its own entries, and the rest as the whole image has them."""
    shared = whole.without((*_OWN, "parts"))
    psf = whole.psf and whole.psf.channel(number)
    return part.over(replace(shared, psf=psf, grey=False, mosaic=False, separate_channels=False))


def part_records(whole: Decisions) -> list[Decisions]:
    """Return the whole record of each of an image's parts."""
    return [_joined(part, whole, number) for number, part in enumerate(whole.parts)]


@fills("parts")
def parts(case: ImageCase) -> Decisions | None:
    """Finish the record of each part, and keep what it has of its own."""
    whole, records = case.decided, []
    for number, part in enumerate(part_cases(case)):
        part.decided = _joined(part.decided.only(_OWN), whole, number)
        records.append(decide(part, _around_linear(case.rules)[1]).only(("task", *_OWN)))
    if not records:
        return None
    notes = [_MOSAIC] if whole.mosaic else [_CHANNELS] * (case.asked.separate_channels is None)
    own = tuple(replace(record, image="") for record in records)
    return whole.settling("default", *notes, parts=own)
