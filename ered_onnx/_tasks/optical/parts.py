"""Restoring the channels of an image, or the four planes of a Bayer mosaic, each on its own."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import PHOTON_NUMBERS, Settings, flag
from ered_onnx._records.tile import Span, Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks.task import Solving
from ered_onnx._types import Array, Windowed
from ered_onnx.errors import InputError

_MOSAIC = "the image is a Bayer mosaic, whose four planes are denoised one by one"
_CHANNELS = "the channels are unlike a photograph's, and are restored one by one"


def _index(number: int, ndim: int) -> tuple[Any, ...]:
    """Of a part in the whole: a channel, or without channels a plane of a mosaic."""
    return np.s_[..., number] if ndim == 3 else np.s_[number // 2 :: 2, number % 2 :: 2]


@dataclass(frozen=True)
class _Part:
    """One part of an image, read by windows."""

    whole: Windowed
    number: int

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.whole.shape
        return np.broadcast_to(0, shape)[_index(self.number, len(shape))].shape

    def __getitem__(self, window: tuple[slice, slice], /) -> Array:
        ndim = len(self.whole.shape)
        step = 1 if ndim == 3 else 2
        rows, cols = (range(side)[part] for side, part in zip(self.shape, window, strict=True))
        down, across = (slice(step * x.start, step * x.stop) for x in (rows, cols))
        return np.ascontiguousarray(self.whole[down, across][_index(self.number, ndim)])


def count_of(observation: Observation) -> int:
    return 3 if len(observation.values.shape) == 3 else 4


def has_own_numbers(settings: Settings) -> bool:
    """Whether the noise is given for each part."""
    return any(isinstance(getattr(settings, name), tuple) for name in PHOTON_NUMBERS)


def part_of(observation: Observation, given: Settings, number: int) -> tuple[Observation, Settings]:
    """A part of an observation as it was read, and the settings that apply to it."""
    own: dict[str, Any] = {"mosaic": False}
    for name in PHOTON_NUMBERS:
        if isinstance(numbers := getattr(given, name), tuple):
            if len(numbers) != count_of(observation):
                raise InputError(
                    f"{flag(name)} has {len(numbers)} numbers: give one for each channel"
                )
            own[name] = numbers[number]
    if np.ndim(given.kernel) == 3:
        own["kernel"] = given.kernel[..., number]
    part = replace(observation, values=_Part(observation.values, number), bayer=None)
    return part, replace(given, **own)


def in_agreement(plans: Sequence[Plan]) -> list[Plan]:
    """Of an image and its parts: an overlay or linear values, seen in one, hold for all."""
    images = [plan.observation for plan in plans]
    linear = any(image.linear for image in images)
    overlays = tuple(dict.fromkeys(box for image in images for box in image.overlays))
    return [
        replace(plan, observation=replace(plan.observation, linear=linear, overlays=overlays))
        for plan in plans
    ]


def joined(whole: Plan, parts: Sequence[Plan]) -> Plan:
    """The whole image's plan, whose settings give the noise of each part."""
    numbers, each = {}, [_photon_numbers(part) for part in parts]
    for name, *values in zip(PHOTON_NUMBERS, *each, strict=True):
        numbers[name] = tuple(values)
    colour = len(parts) == 3
    # A tile brings its parts their values, and must not drag the whole image along.
    bare = (replace(x, observation=x.observation.holding(np.empty((0, 0)))) for x in parts)
    plan = replace(whole, parts=tuple(bare)).noting(_CHANNELS if colour else _MOSAIC)
    plan = plan.choosing(**numbers, noise_model="photon", mosaic=None if colour else True)
    found = [name for name in PHOTON_NUMBERS if getattr(whole.settings, name) is None]
    return replace(plan, estimated=(*plan.estimated, *found))


def _photon_numbers(plan: Plan) -> Sequence[float]:
    """White noise is photon noise with no gain."""
    if plan.settings.gain is not None:
        return [getattr(plan.settings, name) for name in PHOTON_NUMBERS]
    image = plan.observation
    return 0.0, 0.0, float(f"{plan.noise * (image.white - image.black) * image.full_scale:.6g}")


def _halved(span: Span, phase: int) -> Span:
    """The rows or columns of one plane of a mosaic. Windows start on even ones."""
    return Span(
        *(range((x.start + 1 - phase) // 2, (x.stop + 1 - phase) // 2) for x in vars(span).values())
    )


def _as_it_is(tile: Tile) -> Solving:
    return Solving(tile.plan.observation.grid.enlarge(tile.values), iter(()), lambda x: x)


def solve_parts(tile: Tile, solve: Callable[[Tile], Solving]) -> Solving:
    """The iterates hold each part's own values side by side."""
    values, solvings = tile.values, []
    indices = [_index(number, values.ndim) for number in range(len(tile.plan.parts))]
    for number, (plan, index) in enumerate(zip(tile.plan.parts, indices, strict=True)):
        held = plan.observation.holding(np.ascontiguousarray(values[index]))
        own = replace(tile, plan=replace(plan, observation=held))
        if values.ndim == 2:
            own = replace(own, down=_halved(tile.down, number // 2))
            own = replace(own, across=_halved(tile.across, number % 2))
        solvings.append(solve(own) if np.ptp(own.values) != 0 else _as_it_is(own))
    shape = tile.plan.observation.result_shape

    def together(parts: Iterable[Array | bool], dtype: Any = values.dtype) -> Array:
        whole = np.zeros(shape, dtype)
        for index, part in zip(indices, parts, strict=True):
            whole[index] = part
        return whole

    def iterates() -> Iterable[Array]:
        latest = [each.start for each in solvings]
        while any(news := [[*islice(each.iterates, 1)] for each in solvings]):
            latest = [new[0] if new else old for new, old in zip(news, latest, strict=True)]
            yield together(latest)

    def result(x: Array) -> Array:
        return together(each.result(x[at]) for each, at in zip(solvings, indices, strict=True))

    holes = together((False if each.holes is None else each.holes for each in solvings), bool)
    holes = np.asarray(np.atleast_3d(holes).any(2))
    totals = Totals(defects=sum(each.inspect(each.start).defects for each in solvings))
    start = together(each.start for each in solvings)
    return Solving(
        start, iter(iterates()), result, holes if holes.any() else None, lambda _: totals
    )
