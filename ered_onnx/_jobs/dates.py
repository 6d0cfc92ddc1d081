"""Which page or band of which file is a date of which series, and where it lies."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ered_onnx._files.images import ImageFile
from ered_onnx._jobs import alignment, products
from ered_onnx._jobs.alignment import Extent, Placed, overlap
from ered_onnx._jobs.stack_files import Crop, FilePage, OneOpen
from ered_onnx._records.observation import Observation
from ered_onnx.errors import InputError

_POLARISATION = re.compile("(?<![A-Z])[HV]{2}(?![A-Z])")


@dataclass(frozen=True)
class Date:
    page: FilePage
    #: The rows and columns that it covers on the grid of its series.
    extent: Extent
    observation: Observation


def _polarisation(*names: str) -> str:
    """Return the polarisation in the first name that holds exactly one."""
    found = (set(_POLARISATION.findall(name.upper())) for name in names)
    return next((words.pop() for words in found if len(words) == 1), "")


def _series_names(images: Sequence[ImageFile]) -> list[list[str]]:
    """Name the series of each page of each file: by its polarisation, its band, or not at all."""
    stated = [
        [
            _polarisation(name, *(x.path.stem, x.path.parent.name) * (len(x.pages) == 1))
            for name in x.names
        ]
        for x in images
    ]
    # A date is a file or, of a single file, a page. Only a single page has dates for bands.
    first = images[0]
    counts = [len(x.pages) for x in images]
    counts = counts if images[1:] else [len(first.pages_of(frame)) for frame in first.frames]
    if len(counts) == 1 or max(counts) == 1 or all(map(all, stated)):
        return stated
    for index, count in enumerate(counts):
        if count != counts[0]:
            odd = images[index].path if images[1:] else f"page {index + 1} of {first.path}"
            raise InputError(
                f"{odd} has {count} band{'s' * (count > 1)}, and the first date has {counts[0]}"
            )
    return [[f"band {n % counts[0] + 1}" for n in range(len(x.pages))] for x in images]


def _in_window(extent: Extent, window: Crop, name: str) -> Extent:
    row, col, height, width = window
    down, across = map(overlap, extent, (range(row, row + height), range(col, col + width)))
    if not down or not across:
        raise InputError(f"{name} has no pixel in the window")
    return down, across


def find_series(
    paths: Sequence[Path], window: Crop | None, files: OneOpen
) -> dict[str, list[Date]]:
    """Sort files' pages into series, by name. `files` is set to crop to the first's `window`."""
    images = [files(path) for path in paths]  # for what they state: all but the last are closed
    frames = [(x.path, frame) for x in images for frame in x.frames]
    names = [
        f"page {number} of {x.path}" if len(x.frames) > 1 else str(x.path)
        for x in images
        for number in range(1, len(x.frames) + 1)
    ]
    extents = alignment.extents([frame for _, frame in frames], names)
    if window:
        images[0].crop(*window)  # refuses one that is not inside
        whole, extents = (
            extents,
            [_in_window(x, window, n) for x, n in zip(extents, names, strict=True)],
        )
        for (path, _), (rows, cols), (down, across) in zip(frames, whole, extents, strict=True):
            crop = down.start - rows.start, across.start - cols.start, len(down), len(across)
            files.crops.setdefault(path, []).append(crop)
    extents, shape = alignment.on_one_grid(extents)
    extent_of = {id(frame): extent for (_, frame), extent in zip(frames, extents, strict=True)}

    series = defaultdict(list)
    for image, keys in zip(images, _series_names(images), strict=True):
        for index, (page, name) in enumerate(zip(image.pages, image.names, strict=True)):
            extent = extent_of[id(page.frame)]
            own = FilePage(files, image.path, index, tuple(map(len, extent)))
            observation = Observation(
                values=Placed(own, extent, shape),
                name=f"{image.path} [{name}]" if len(keys) > 1 else str(image.path),
                units=products.units(image),
                modulus=image.is_complex,
            )
            series[keys[index]].append(Date(own, extent, observation))
    for key, dates in series.items():
        if len(dates) == 1:
            kind = f" of {key}" if key else " with no polarisation in its name" * (len(series) > 1)
            alone = dates[0].observation.name
            raise InputError(f"a series needs two dates, and {alone} is the only one{kind}")
    return dict(series)
