"""Restoring a file's z-stacks as volumes. Each waits on disk until its planes can be written."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ered_onnx._files.frames import CENTIMETRE, Frame
from ered_onnx._files.images import check_output, create_image, open_image
from ered_onnx._files.microscopy import ome
from ered_onnx._files.microscopy.hyperstack import Hyperstack
from ered_onnx._files.microscopy.layouts import hyperstacks, read_plane
from ered_onnx._files.pages import ImageFile
from ered_onnx._files.tiff.stacks import is_ome
from ered_onnx._grid import Grid
from ered_onnx._jobs.job import Job
from ered_onnx._jobs.z_stacks import channels_in
from ered_onnx._notes import Note, coded
from ered_onnx._pipeline.pages import Execution
from ered_onnx._pipeline.volumes import ChannelRun
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.results import Run
from ered_onnx._types import Array
from ered_onnx._volumes.channel import Box, StackChannel
from ered_onnx._volumes.planning import record_of_channel
from ered_onnx._volumes.rules import voxel_of
from ered_onnx.errors import InputError

_ROUNDED_FROM = 9.0  # the noise's variance in stored steps, beside which rounding loses little
_FLOATS = Note("floats", "the result is 32-bit floats in the input's units, which lose no light")


class _OnDisk:
    """A canvas in a temporary file. A memory map would stay resident."""

    def __init__(self, shape: tuple[int, ...], folder: Path) -> None:
        self._shape, self._row = shape, 4 * shape[2]
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.file.truncate(self._row * shape[0] * shape[1])

    def _rows(self, depth: int, rows: slice) -> Array:
        self.file.seek(start := self._row * (depth * self._shape[1] + rows.start))
        content = bytearray(self.file.read(self._row * (rows.stop - rows.start)))
        self.file.seek(start)
        return np.frombuffer(content, np.float32).reshape(-1, self._shape[2])

    def add(self, box: Box, part: Array) -> None:
        for depth, plane in enumerate(part, box[0].start):
            rows = self._rows(depth, box[1])
            rows[:, box[2]] += plane
            self.file.write(rows.data)

    def plane(self, depth: int) -> Array:
        return self._rows(depth, slice(0, self._shape[1]))


def _needs_floats(decided: Decisions) -> bool:
    """Deconvolution raises peaks past any range, and a denoised count of 2.4 is not 2."""
    if decided.declined:
        return False
    variance = np.square(decided.gain or 0) * decided.usual_count
    return decided.task == "deblur" or bool(variance < _ROUNDED_FROM)


def _float_frame(frames: Sequence[Frame], number: int) -> Frame:
    frame, first = frames[number], number * frames[0].samples

    def read(rows: slice, cols: slice) -> Array:
        return np.dstack([read_plane(frames, first + n, rows, cols) for n in range(frame.samples)])

    return replace(frame, dtype=np.dtype(np.float32), read=read, maximum=None, inverted=False)


def _result_frames(
    source: ImageFile, stacks: Sequence[Hyperstack], records: Sequence[Decisions], target: Path
) -> list[Frame]:
    """The source's frames in the result's type. Their description stays, unless it would lack the
    depth or the voxel, or the result's name asks for OME's."""
    frames, given = list(source.frames), voxel_of(records[0].voxel_size)
    given = given if records[0].origins["voxel_size"] == "user" else None
    narrow = any(frame.dtype.kind != "f" or frame.dtype.itemsize < 4 for frame in frames)
    if narrow and any(map(_needs_floats, records)):
        frames = [_float_frame(source.frames, number) for number in range(len(frames))]
        stacks = [replace(stack, bits=None) for stack in stacks]
    as_ome = ".ome." in target.name.lower() and not is_ome(frames[0].description)
    if frames[0].samples == 1 and (given or as_ome or not stacks[0].stated):
        stacks = [replace(stack, voxel=given or stack.voxel) for stack in stacks]
        dots = (1e4 / given[2], 1e4 / given[1], CENTIMETRE) if given else frames[0].resolution
        frames = [replace(frame, resolution=dots, description="", exif=None) for frame in frames]
        frames[0] = replace(frames[0], description=ome.described(stacks, frames))
    return frames


def _references(job: Job, count: int, stack: ExitStack) -> Sequence[StackChannel | None]:
    if job.reference is None:
        return [None] * count
    clean = stack.enter_context(open_image(job.reference))
    clean = clean.crop(*job.window) if job.window else clean
    found = [x for channels in channels_in(clean, hyperstacks(clean.frames)) for x in channels]
    if len(found) != count:
        raise InputError(f"the reference has {len(found)} channels and {job.source} has {count}")
    return found


def run_volumes(
    job: Job, source: ImageFile, stacks: Sequence[Hyperstack], execution: Execution
) -> dict[str, Run]:
    """Restore each channel of each hyperstack, and return their records by name."""
    check_output(job.target, source)
    channels = [channel for each in channels_in(source, stacks) for channel in each]
    records = [record_of_channel(x, job.settings, execution.denoiser) for x in channels]
    like = replace(source, frames=_result_frames(source, stacks, records, job.target))
    notes = coded("file", check_output(job.target, like))
    notes += (_FLOATS,) * (like.frames[0].dtype != source.frames[0].dtype)
    if advance := execution.advance:
        volumes = sum(channel.shape[0] for channel in channels)
        execution = replace(execution, advance=lambda share: advance(share / volumes))
    numbers = [stack.planes[:, index] for stack in stacks for index in range(len(stack.channels))]
    places = {
        int(number): (index, *place)
        for index, planes in enumerate(numbers)
        for place, number in np.ndenumerate(planes)
    }
    with ExitStack() as stack:
        references = _references(job, len(channels), stack)
        runs = list(map(ChannelRun, channels, records, [execution] * len(channels), references))
        writer = stack.enter_context(create_image(job.target, like, Grid(), None, job.overwrite))
        canvases: dict[tuple[int, int], _OnDisk] = {}
        left = {}

        def plane(number: int) -> Array:
            index, time, depth = places[number]
            if (index, time) not in canvases:
                canvas = canvases[index, time] = _OnDisk(
                    channels[index].shape[1:], job.target.parent
                )
                stack.callback(canvas.file.close)
                runs[index].restore(time, canvas)
                left[index, time] = channels[index].shape[1]
            values, left[index, time] = canvases[index, time].plane(depth), left[index, time] - 1
            if not left[index, time]:
                canvases[index, time].file.close()
            stored = read_plane(source.frames, number, slice(None), slice(None))
            return np.where(np.isnan(values) | records[index].declined, stored, values)

        for number, frame in enumerate(like.frames):
            for page in like.pages_of(frame):
                samples = range(frame.samples)[page.channels]
                values = np.dstack([plane(number * frame.samples + n) for n in samples])
                writer.write(values.reshape(page.shape) / page.full_scale)
    return {x.page: run.record(*notes) for x, run in zip(channels, runs, strict=True)}
