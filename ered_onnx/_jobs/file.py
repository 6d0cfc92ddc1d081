"""`restore_file`: restoring one file, which is read and written by windows."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

from ered_onnx._engine.denoiser import shared
from ered_onnx._files.disk import archives
from ered_onnx._files.disk.atomic import check_writable, same_file
from ered_onnx._files.disk.copies import Content
from ered_onnx._files.disk.termination import cleaning_up_on_sigterm
from ered_onnx._files.images import ImageFile, check_output, create_image, open_image
from ered_onnx._files.kernels.row_order import row_order_notes
from ered_onnx._files.microscopy.layouts import channels_of
from ered_onnx._jobs import products, summary
from ered_onnx._jobs.job import Job, Window
from ered_onnx._jobs.names import by_name
from ered_onnx._jobs.streams import PathLike, input_path, output_path
from ered_onnx._jobs.unchanged import copy_source, is_own_result
from ered_onnx._jobs.z_stacks import plane_notes, volumes_in
from ered_onnx._notes import coded
from ered_onnx._pipeline.pages import Callback, Execution, restore_pages
from ered_onnx._pipeline.threads import thread_count
from ered_onnx._records.kernel_source import Bicubic, KernelSource, loaded_kernel
from ered_onnx._records.observation import Observation
from ered_onnx._records.reports import as_settings
from ered_onnx._records.results import Run
from ered_onnx._records.settings import Settings
from ered_onnx._records.volume_kernel import with_depth
from ered_onnx._tasks import task_named, task_of
from ered_onnx._types import Denoise, Windowed
from ered_onnx.errors import InputError, OutputError


@dataclass(frozen=True, kw_only=True)
class FileOutcome:
    """What became of one file of `restore_files`.

    Parameters
    ----------
    source, target : pathlib.Path
        The input and its output.
    status : str
        "restored" if the output was written, "failed", or "kept" if an earlier run had made the
        same output. `outcome` tells whether the image was changed.
    runs : dict of str to Run
        The record of each page or band, by its name. Empty unless the file was restored.
    error : str
        The cause of a failure, in one line.

    Examples
    --------
    >>> import ered_onnx
    >>> [outcome] = ered_onnx.restore_files("missing.png", "results", "denoise")
    >>> outcome.status, outcome.runs
    ('failed', {})
    """

    source: Path
    target: Path
    status: str
    runs: dict[str, Run] = field(default_factory=dict)
    error: str = ""

    @property
    def outcome(self) -> str:
        """The outcome of its pages: "restored", "doubtful" or "unchanged", or "" with no runs.

        It is "doubtful" too if some pages are unchanged and others are not.
        """
        return summary.outcome(self.runs)


def file_settings(task: str | Settings, options: dict[str, Any]) -> Settings:
    settings = as_settings(task, options)
    if settings.likelihood or not task_named(settings.task).pictorial:
        own = "a likelihood" if settings.likelihood else "an operator of your own"
        raise InputError(f"{own} works on arrays: pass it to ered_onnx.restore")
    if settings.task == "deblur" and settings.volume is not False:
        kernel = with_depth(settings.kernel)
        settings = settings if kernel is settings.kernel else replace(settings, kernel=kernel)
    loaded_kernel(settings.kernel)  # a damaged one is refused once, and not for every file
    return settings


def check_unzipped(dates: Iterable[Path]) -> None:
    for date in map(archives.container, dates):
        if archives.rasters(date):
            raise InputError(
                f"{date} is a zipped product, and --series takes co-registered rasters"
            )


def open_source(job: Job, stack: ExitStack) -> ImageFile:
    radar = task_named(job.settings.task).radar
    path = stack.enter_context(archives.unpacked(job.source, job.target))
    image = stack.enter_context(open_image(path, radar=radar))
    return image.crop(*job.window) if job.window else image


def observations_of(image: ImageFile) -> list[Observation]:
    """Describe each page or band of an open file."""
    stated = channels_of(image.frames)
    places = [
        (stated[number] if stated else (), page)
        for number, frame in enumerate(image.frames)
        for page in image.pages_of(frame)
    ]
    names = image.names if len(places) > 1 else [""]
    return [
        Observation(
            values=page,
            name=str(image.path),
            full_scale=page.full_scale,
            lossy=image.lossy,
            quantisation=image.quantisation,
            tone=image.tone,
            bayer=page.frame.bayer,
            units=products.units(image) or page.units,
            modulus=image.is_complex,
            stated_looks=products.stated_looks(image, page),
            nominal_looks=products.nominal_looks(image),
            page=name,
            channel=(*channel, page.channels.start),
            stacked=bool(stated),
        )
        for name, (channel, page) in zip(names, places, strict=True)
    ]


def _kernel_notes(job: Job, source: ImageFile) -> list[str]:
    kernel = job.settings.kernel
    if not isinstance(kernel, KernelSource) or isinstance(kernel, Bicubic) or not kernel.file:
        return []
    return row_order_notes(kernel.file, kernel.loaded[0], source.frames[0])


def _references(job: Job, source: ImageFile, scale: int, stack: ExitStack) -> list[Windowed | None]:
    if job.reference is None:
        return [None] * len(source.pages)
    clean = stack.enter_context(open_image(job.reference, radar=source.radar))
    if len(clean.pages) != len(source.pages):
        raise InputError(
            f"the reference has {len(clean.pages)} pages or bands and {job.source} has "
            f"{len(source.pages)}"
        )
    wanted, found = ([*image.pages[0].shape[:2]] for image in (source, clean))
    if job.window and found != [side * scale for side in wanted]:
        clean = clean.crop(*(number * scale for number in job.window))
    elif [side // scale for side in found] == wanted and scale > 1:
        # Downscaling dropped the rows and columns beyond a multiple of the scale.
        clean = clean.crop(0, 0, wanted[0] * scale, wanted[1] * scale)
    return list(clean.pages)


def run_job(job: Job, execution: Execution) -> dict[str, Run]:
    """Restore one file. `execution.advance` receives fractions of the whole file."""
    if any(path and same_file(path, job.target) for path in (job.source, job.reference)):
        raise InputError(f"{job.target} is an input, and is never overwritten")
    if not job.overwrite and os.path.lexists(job.target):
        raise OutputError(f"cannot write {job.target}: it exists already")
    check_output(job.target, None)
    check_writable(job.target)
    if job.settings.series:
        check_unzipped([job.source])
        from ered_onnx._jobs.series import run_series

        (records,) = run_series([job], execution)
        return records
    task = task_named(job.settings.task)
    scale = task.scale(job.settings)
    with ExitStack() as stack:
        source = open_source(job, stack)
        if volumes := volumes_in(source, job.settings, execution.denoiser):
            from ered_onnx._jobs.volume_file import run_volumes

            return run_volumes(job, source, volumes, execution)
        losses = coded("file", check_output(job.target, source, scale))
        losses += tuple(plane_notes(source, job.settings))
        references = _references(job, source, scale, stack)
        plans = task.plan(observations_of(source), job.settings, execution.denoiser)
        if is_own_result(job, source, plans):
            runs = restore_pages(plans, references, execution, lambda band: None)
            copy_source(job, source)
            return by_name(source.names, runs)
        notes = (*losses, *coded("psf-row-order", _kernel_notes(job, source)))
        plans = [plan.noting(*notes) for plan in plans]
        # Bands that differ in their units each keep their own label.
        grid, (units, *others) = plans[0].observation.grid, {plan.decided.sar for plan in plans}
        units = None if others else units
        with create_image(job.target, source, grid, units, job.overwrite) as writer:
            runs = restore_pages(plans, references, execution, writer.write)
        return by_name(source.names, runs)


def restore_file(
    source: PathLike | Content,
    target: PathLike | BinaryIO,
    task: str | Settings,
    *,
    denoiser: Denoise | None = None,
    suffix: str | None = None,
    overwrite: bool = True,
    reference: PathLike | Content | None = None,
    window: Window | None = None,
    scheduler: str | None = None,
    callback: Callback | None = None,
    advance: Callable[[float], None] | None = None,
    host_threads: int | None = None,
    **settings: Any,
) -> dict[str, Run]:
    """Restore an image file of any size, keeping its bit depth and metadata.

    Parameters
    ----------
    source : path, bytes or binary file object
        The image. Bytes and file objects cannot lead to other files, so formats that can name
        one, such as VRT and netCDF, are refused in that form.
    target : path or binary file object
        Where the result goes. Nothing is written unless the whole result is. A path's suffix
        gives the format.
    task : str or Settings
        "deblur", "sr", "denoise" or "despeckle", or all the settings at once.
    denoiser : Denoiser or callable, optional
        The prior, as for `restore`. By default the shipped model for the task.
    suffix : str, optional
        The format for a file object, such as ".png". By default the input's, or PNG or TIFF if
        that format is only read.
    overwrite : bool, default True
        Whether to replace a file at `target`. An input is never replaced.
    reference : path, bytes or binary file object, optional
        The clean image, against which PSNR and SSIM are measured.
    window : (row, column, height, width), optional
        Restore and write only this part.
    scheduler : str, optional
        The address of a Dask cluster that solves the tiles.
    callback : callable, optional
        Called with a `Progress` after each step. Returning True stops that tile.
    advance : callable, optional
        Called with each fraction of the work as it gets done. The fractions add up to 1.
    host_threads : int, optional
        How many tiles are worked on at once. By default 1 on the CPU, and one a core with a GPU.
    **settings
        Fields of `Settings`, such as `kernel` or `noise`.

    Returns
    -------
    dict of str to Run
        The record of each page or band, by its name. The name is "" if there is only one.

    Examples
    --------
    >>> import io, pathlib, ered_onnx
    >>> from PIL import Image
    >>> Image.effect_noise((32, 24), sigma=20).save("noisy.png")
    >>> runs = ered_onnx.restore_file("noisy.png", "clean.tif", "denoise", noise=20)
    >>> runs[""].settings.noise == 20
    True

    From bytes to a file object:

    >>> content, result = pathlib.Path("noisy.png").read_bytes(), io.BytesIO()
    >>> runs = ered_onnx.restore_file(content, result, "denoise", suffix=".jpg")
    >>> Image.open(result).format
    'JPEG'
    """
    chosen = file_settings(task, settings)
    with cleaning_up_on_sigterm(), ExitStack() as stack:
        path = input_path(source, "the input", stack)
        clean = None if reference is None else input_path(reference, "the reference", stack)
        job = Job(path, output_path(target, suffix, path, stack), chosen, clean, window, overwrite)
        return run_job(
            job,
            start_execution(stack, chosen, denoiser, scheduler, callback, advance, host_threads),
        )


def start_execution(
    stack: ExitStack,
    settings: Settings,
    denoiser: Denoise | None,
    scheduler: str | None,
    callback: Callback | None = None,
    advance: Callable[[float], None] | None = None,
    host_threads: int | None = None,
) -> Execution:
    denoiser = shared() if denoiser is None else denoiser
    threads = thread_count(host_threads, denoiser, task_of(settings).radar)
    execution = Execution(denoiser, callback, advance, threads=threads)
    if scheduler is None:
        return execution
    if callback:
        raise InputError("a callback cannot follow steps that run on a cluster")
    from ered_onnx._jobs.cluster import Cluster

    return replace(execution, spread=stack.enter_context(Cluster(scheduler, execution.denoiser)))
