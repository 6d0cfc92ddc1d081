"""Showing a restored z-stack: sections through it, and its PSFs."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from ered_onnx._files.images import open_image, write_array
from ered_onnx._files.kernels.volumes import write_volumes
from ered_onnx._files.microscopy.layouts import hyperstacks
from ered_onnx._files.pages import ImageFile
from ered_onnx._jobs.file import open_source
from ered_onnx._jobs.job import Job
from ered_onnx._jobs.plot import joined, panel
from ered_onnx._jobs.z_stacks import channels_in
from ered_onnx._physics.volume.psf import VolumePsf
from ered_onnx._records.results import Run
from ered_onnx._records.used import record_of
from ered_onnx._types import Array
from ered_onnx.errors import OutputError

_LARGEST, _SMALLEST, _DEEPEST = 512, 320, 128  # voxels that are read, and a panel's least width


def _middle(image: ImageFile) -> Array:
    """The middle of the file's first volume."""
    channel = channels_in(image, hyperstacks(image.frames))[0][0]
    sides = zip(channel.shape[1:], (_DEEPEST, _LARGEST, _LARGEST), strict=True)
    box = tuple(slice(max(n - most, 0) // 2, min((n + most) // 2, n)) for n, most in sides)
    return np.nan_to_num(channel.values(0, box, None))


def sections(volume: Array, title: str, place: tuple[int, int], aspect: float) -> Array:
    """XY above XZ, through a plane and a row, for values in [0, 1]. Planes are `aspect` apart."""
    zoom, (depth, _, width) = max(_SMALLEST // volume.shape[2], 1), volume.shape
    size = (zoom * width, max(round(zoom * depth * aspect), 1))
    upright = cv2.resize(volume[:, place[1]].astype("f4"), size, interpolation=cv2.INTER_NEAREST)
    flat = panel(volume[place[0]], f"{title}, XY at plane {place[0] + 1}", zoom)
    return joined([flat, panel(upright, f"XZ at row {place[1] + 1}")], 0)


def stretched(volume: Array) -> Array:
    low, high = np.quantile(volume[:, ::2, ::2], (0.001, 0.9995))
    return (volume - low) / (high - low or 1)


def busiest_place(volume: Array) -> tuple[int, int]:
    """The plane that varies most, and its row that does."""
    depth = int(volume.std((1, 2)).argmax())
    return depth, int(volume[depth].std(1).argmax())


def _write_plot(path: Path, job: Job, run: Run) -> None:
    """Draw the first volume of a finished job. Each column is stretched over its own range."""
    with ExitStack() as stack:
        before = _middle(open_source(job, stack))
        after = _middle(stack.enter_context(open_image(job.target)))
    voxel, place = run.settings.voxel_size, busiest_place(after)
    aspect = min(voxel[0] / voxel[-1], 8) if voxel else 2
    columns = [
        sections(stretched(volume), title, place, aspect)
        for volume, title in ((before, "observation"), (after, "result"))
    ]
    if run.settings.kernel is not None:
        psf = np.asarray(run.settings.kernel)
        middle = (psf.shape[0] // 2, psf.shape[1] // 2)
        columns.append(sections(np.cbrt(psf / psf.max()), "PSF", middle, aspect))
    write_array(path, joined(columns, 1) / 255)


def write_psfs(path: Path, runs: Mapping[str, Run]) -> None:
    """Write the PSF of each channel of the first series that has any."""
    series: dict[str, list[VolumePsf]] = {}
    for page, run in runs.items():
        if (record := record_of(run.settings)) and isinstance(record.psf, VolumePsf):
            series.setdefault(page.partition("channel")[0], []).append(record.psf)
    if not series:
        raise OutputError(f"cannot write {path}: nothing was deconvolved, so there is no PSF")
    psfs = next(iter(series.values()))
    write_volumes(path, [psf.values for psf in psfs], psfs[0].voxel)


def write_views(job: Job, runs: Mapping[str, Run], psf: Path | None, plot: Path | None) -> None:
    """Write whichever of the PSFs and the plot have a path."""
    if plot:
        _write_plot(plot, job, next(iter(runs.values())))
    if psf:
        write_psfs(psf, runs)


def middle_plane(image: ImageFile) -> ImageFile:
    """The middle plane of the first volume, as a file of its own. The first is seldom in focus."""
    planes = hyperstacks(image.frames)[0].planes[0, 0]
    frame = image.frames[planes[len(planes) // 2] // image.frames[0].samples]
    # Floats, so that a result and its input have one scale whatever their types.
    floats = replace(frame, dtype=np.dtype(np.float32), maximum=None)
    return replace(image, frames=[replace(floats, read=lambda *x: frame.read(*x).astype("f4"))])
