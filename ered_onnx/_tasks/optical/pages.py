"""Reading a file's pages, and gathering the planes of a z-stack or time series into one case."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ered_onnx._measures import levels
from ered_onnx._measures.sample import MOST_PATCHES, Sample, draw_sample
from ered_onnx._measures.stacks import glance_at, runs_of_planes
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.settings import Settings
from ered_onnx._tasks.replay import digest_of, first_record
from ered_onnx._tasks.rules import Case, Rule
from ered_onnx._types import Denoise
from ered_onnx.errors import InputError

_OWN_LEVELS = 1 / 8  # a page that spans less of its file's range gets a range of its own


@dataclass(frozen=True)
class Survey:
    """What one pass over a page, or over the planes of a stack, has found."""

    #: On the scale of the values: one that marks nodata, though the file does not declare it.
    marker: float | None
    sample: Sample
    #: What the scene's stored values span. None if there is no valid one.
    extent: levels.Extent | None


@dataclass(kw_only=True, eq=False)
class ImageCase(Case):
    """The case of an image, or of a stack, whose `observation` is then its most detailed plane."""

    #: All the pages that will share the record.
    planes: Sequence[Observation]
    survey: Survey
    #: The extent that its black and white are taken from, and that of all its file's pages.
    extent: levels.Extent
    whole: levels.Extent
    rules: Sequence[Rule]
    #: The records of the file's earlier pages.
    earlier: Sequence[Decisions] = field(default_factory=list)


def _surveyed(page: Observation, nodata: float | str | None) -> Survey:
    """Read a page. `nodata` is the setting of that name."""
    marker = None if isinstance(nodata, str | None) else nodata / page.full_scale
    sample = draw_sample(replace(page, marker=marker), to_edges=True)
    if nodata in (None, "auto"):
        marker = levels.find_marker(sample, page.full_scale)
        if marker is not None:
            sample = draw_sample(replace(page, marker=marker), to_edges=True)
    empty = math.isnan(sample.lowest)
    return Survey(marker, sample, None if empty else levels.find_extent(sample, page.full_scale))


def surveyed(planes: Sequence[Observation], nodata: float | str | None) -> Survey:
    """Read the planes, and pool an equal share of each one's sample."""
    if len(planes) == 1:
        return _surveyed(planes[0], nodata)
    surveys, share = [], math.ceil(MOST_PATCHES / len(planes))
    for survey in (_surveyed(plane, nodata) for plane in planes):
        patches, corners = (
            x[:share].copy() for x in (survey.sample.patches, survey.sample.corners)
        )
        surveys.append(
            replace(survey, sample=replace(survey.sample, patches=patches, corners=corners))
        )
    samples = [survey.sample for survey in surveys]
    patches = np.concatenate([sample.patches for sample in samples])
    # Estimates take the first few patches for a fair sample of all.
    order = np.random.default_rng(0).permutation(len(patches))[:MOST_PATCHES]
    pooled = Sample(
        float(np.fmin.reduce([sample.lowest for sample in samples])),
        float(np.fmax.reduce([sample.highest for sample in samples])),
        all(sample.grey for sample in samples),
        patches[order],
        np.concatenate([sample.corners for sample in samples])[order],
    )
    marker = next((survey.marker for survey in surveys if survey.marker is not None), None)
    extents = [survey.extent for survey in surveys if survey.extent]
    return Survey(marker, pooled, levels.joined(extents) if extents else None)


def _stacks(pages: Sequence[Observation]) -> list[list[Observation]]:
    """Group the pages that are planes of one stack, with the most detailed plane first."""
    channels: dict[object, list[Observation]] = {}
    for page in pages:
        channels.setdefault((page.channel, page.shape, page.full_scale), []).append(page)
    stacks = []
    for alike in channels.values():
        if len(alike) == 1:
            stacks.append(alike)
            continue
        glances = [glance_at(page) for page in alike]
        for run in [range(len(alike))] if alike[0].stacked else runs_of_planes(glances):
            best = max(run, key=lambda number: glances[number].detail)
            stacks.append([alike[best], *(alike[number] for number in run if number != best)])
    return stacks


def cases_of(
    rules: Sequence[Rule], pages: Sequence[Observation], asked: Settings, denoiser: Denoise
) -> Iterator[ImageCase]:
    """Yield a case for each stack or unrelated page. The pages of a file share their levels."""
    stacks = _stacks(pages)
    extents = []
    for planes in stacks:
        extents.append((survey := surveyed(planes, asked.nodata)).extent)
    if not any(extents):
        raise InputError(f"{pages[0].name} has no valid pixel: all are nodata, NaN or infinity")
    for planes, extent in zip(stacks, extents, strict=True):
        if len(stacks) > 1:  # the samples of many pages would fill the memory
            survey = surveyed(planes, asked.nodata)
        scale = planes[0].full_scale
        alike = (
            x for x, other in zip(extents, stacks, strict=True) if other[0].full_scale == scale
        )
        whole = levels.joined([x for x in alike if x] or [levels.Extent(0, scale, 0)])
        digest = digest_of(planes[0], survey.sample)
        yield ImageCase(
            observation=planes[0],
            asked=asked,
            denoiser=denoiser,
            decided=first_record(asked, denoiser, planes[0], digest),
            planes=planes,
            survey=survey,
            extent=extent if extent and 0 < extent.span < _OWN_LEVELS * whole.span else whole,
            whole=whole,
            rules=rules,
        )
