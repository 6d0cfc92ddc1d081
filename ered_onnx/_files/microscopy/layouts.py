"""Finding the hyperstacks among a file's frames, from OME's, ImageJ's or tifffile's description."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ered_onnx._files.frames import Frame
from ered_onnx._files.microscopy import ome
from ered_onnx._files.microscopy.hyperstack import (
    MICROMETRES,
    Channel,
    Hyperstack,
    numbered,
    voxel_of,
)
from ered_onnx._files.tiff.stacks import is_ome
from ered_onnx._physics.volume.optics import positive
from ered_onnx._types import Array


def _imagej(frames: Sequence[Frame]) -> list[Hyperstack]:
    frame = frames[0]
    stated = dict(line.partition("=")[::2] for line in frame.description.splitlines())
    names = {"T": "frames", "Z": "slices", "C": "channels"}
    sizes = {axis: int(stated.get(name, 1)) for axis, name in names.items()}
    if math.prod(sizes.values()) == len(frames):  # it does not count the colours of RGB
        sizes["C"] *= frame.samples
    if math.prod(sizes.values()) != len(frames) * frame.samples:
        return []
    unit = stated.get("unit", "")
    depth, height, width = (MICROMETRES.get(stated.get(f"{a}unit", unit), 0) for a in "zyx")
    across, down, _ = frame.resolution or (1, 1, 0)
    # ImageJ leaves out a spacing of 1, and that is also its spacing when it knows none.
    voxel = voxel_of(
        positive(stated.get("spacing"), depth), positive(height / down), positive(width / across)
    )
    tables = (frame.imagej or {}).get("LUTs", () if frame.lookup is None else frame.lookup.T)
    tables = [tables] if np.ndim(tables) == 2 else tables
    colours = [(int(red[-1]), int(green[-1]), int(blue[-1])) for red, green, blue in tables]
    channels = tuple(Channel(colour=x) for x in [*colours, *[None] * sizes["C"]][: sizes["C"]])
    interval = positive(stated.get("finterval"))
    return [Hyperstack(numbered("TZC", sizes), channels, voxel=voxel, interval=interval)]


def _shaped(frames: Sequence[Frame]) -> list[Hyperstack]:
    account = json.loads(frames[0].description)
    sizes = dict(zip(account.get("axes", ""), account["shape"], strict=False))
    order = "".join(axis for axis in sizes if axis in "TCZ")
    count = math.prod(sizes[axis] for axis in order) * sizes.get("S", 1)
    if not order or count != len(frames) * frames[0].samples:
        return []
    order += "".join(axis for axis in "TZC" if axis not in order)
    if "S" in sizes and order[-1] != "C":
        return []
    sizes["C"] = sizes.get("C", 1) * sizes.get("S", 1)
    return [Hyperstack(numbered(order, sizes), (Channel(),) * sizes.get("C", 1))]


def _covers(stacks: Sequence[Hyperstack], frames: Sequence[Frame]) -> bool:
    """Whether the stacks hold each plane once, and each is of frames of one size."""
    samples = frames[0].samples
    numbers = sorted(int(number) for stack in stacks for number in stack.planes.flat)
    if numbers != list(range(samples * len(frames))):
        return False
    kinds = [(frame.height, frame.width, frame.dtype, frame.samples) for frame in frames]
    return all(len({kinds[n // samples] for n in stack.planes.flat}) == 1 for stack in stacks)


def hyperstacks(frames: Sequence[Frame]) -> list[Hyperstack]:
    """The file's hyperstacks. Frames of one size with no description make one, by assumption."""
    description, samples = frames[0].description, frames[0].samples
    found: list[Hyperstack] = []
    with suppress(
        ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError
    ):
        if is_ome(description):
            found = ome.parsed(description, frames)
        else:
            found = _imagej(frames) if description.startswith("ImageJ=") else _shaped(frames)
    if _covers(found, frames):
        return found
    planes = numbered("TZC", {"Z": len(frames), "C": samples})
    pile = [Hyperstack(planes, (Channel(),) * samples, stated=False)]
    return pile if _covers(pile, frames) else []


def channels_of(frames: Sequence[Frame]) -> list[tuple[int, int]] | None:
    """The series and the first channel of each frame, or None if the description does not tell."""
    stacks, samples = hyperstacks(frames), frames[0].samples
    if not stacks or not stacks[0].stated:
        return None
    places = {
        number: (series, channel)
        for series, stack in enumerate(stacks)
        for (_, channel, _), number in np.ndenumerate(stack.planes)
    }
    return [places[number * samples] for number in range(len(frames))]


def read_plane(frames: Sequence[Frame], number: int, rows: slice, cols: slice) -> Array:
    """A window of one of a hyperstack's `planes`, as floats in the file's own units."""
    frame = frames[number // frames[0].samples]
    window = slice(*rows.indices(frame.height)[:2]), slice(*cols.indices(frame.width)[:2])
    values = frame.read(*window)[..., number % frame.samples].astype(np.float32)
    return frame.full_scale - values if frame.inverted else values
