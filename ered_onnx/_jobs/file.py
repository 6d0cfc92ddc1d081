"""`restore_file`: a file in, a file out, streamed."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ered_onnx._engine.denoiser import shared
from ered_onnx._files.disk.atomic import check_writable, same_file
from ered_onnx._files.images import ImageFile, check_output, create_image, open_image
from ered_onnx._jobs import products
from ered_onnx._jobs.job import Job, Window
from ered_onnx._jobs.names import by_name
from ered_onnx._pipeline.pages import Callback, Execution, restore_pages
from ered_onnx._pipeline.threads import thread_count
from ered_onnx._records.kernel_source import loaded_kernel
from ered_onnx._records.observation import Observation
from ered_onnx._records.results import Run
from ered_onnx._records.settings import Settings, as_settings
from ered_onnx._tasks import task_named
from ered_onnx._types import Denoise, Windowed
from ered_onnx.errors import InputError

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class FileOutcome:
    """What became of one file of a batch."""

    source: Path
    target: Path
    #: "restored", "failed", or "kept" if an earlier run had made the same output.
    status: str
    #: The record of each page or band, by its name.
    runs: dict[str, Run] = field(default_factory=dict)
    error: str = ""


def file_settings(task: str | Settings, options: dict[str, Any]) -> Settings:
    settings = as_settings(task, options)
    if not task_named(settings.task).pictorial:
        raise InputError("an operator of your own works on arrays: pass it to ered_onnx.restore")
    loaded_kernel(settings.kernel)  # a damaged one is refused once, and not for every file
    return settings


def open_source(job: Job, stack: ExitStack) -> ImageFile:
    radar = task_named(job.settings.task).radar
    image = stack.enter_context(open_image(job.source, radar=radar))
    return image.crop(*job.window) if job.window else image


def observations_of(image: ImageFile) -> list[Observation]:
    return [
        Observation(
            values=page,
            name=str(image.path),
            full_scale=page.full_scale,
            lossy=image.lossy,
            quantisation=image.quantisation,
            tone=image.tone,
            units=products.units(image),
            modulus=image.is_complex,
        )
        for page in image.pages
    ]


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
    """`execution.advance` is given shares of the whole file."""
    if any(path and same_file(path, job.target) for path in (job.source, job.reference)):
        raise InputError(f"{job.target} is an input, and is never overwritten")
    check_output(job.target, None)
    check_writable(job.target)
    if job.settings.series:
        from ered_onnx._jobs.series import run_series

        (records,) = run_series([job], execution)
        return records
    task = task_named(job.settings.task)
    scale = task.scale(job.settings)
    with ExitStack() as stack:
        source = open_source(job, stack)
        notes = tuple(check_output(job.target, source, scale))
        references = _references(job, source, scale, stack)
        prior = task.prior(execution.denoiser, job.settings)
        plans = task.plan(observations_of(source), job.settings, prior)
        plans = [plan.noting(*notes) for plan in plans]
        grid, units = plans[0].observation.grid, plans[0].settings.sar
        with create_image(job.target, source, grid, units) as writer:
            runs = restore_pages(plans, references, execution, writer.write)
        return by_name(source.names, runs)


def restore_file(
    source: PathLike,
    target: PathLike,
    task: str | Settings,
    *,
    denoiser: Denoise | None = None,
    reference: PathLike | None = None,
    window: Window | None = None,
    scheduler: str | None = None,
    callback: Callback | None = None,
    advance: Callable[[float], None] | None = None,
    host_threads: int | None = None,
    **settings: Any,
) -> dict[str, Run]:
    """Restore a file of any size, keeping its depth and metadata. `target` appears whole or not.

    The arguments are those of `restore`. `window` is (row, column, height, width), `scheduler`
    the address of a Dask cluster, and `advance` is given each share of the work as it gets done.
    Returns the record of each page or band by its name, which is "" if there is only one.
    """
    clean = None if reference is None else Path(reference)
    job = Job(Path(source), Path(target), file_settings(task, settings), clean, window)
    with ExitStack() as stack:
        return run_job(
            job, start_execution(stack, denoiser, scheduler, callback, advance, host_threads)
        )


def start_execution(
    stack: ExitStack,
    denoiser: Denoise | None,
    scheduler: str | None,
    callback: Callback | None = None,
    advance: Callable[[float], None] | None = None,
    host_threads: int | None = None,
) -> Execution:
    denoiser = shared() if denoiser is None else denoiser
    execution = Execution(denoiser, callback, advance, threads=thread_count(host_threads, denoiser))
    if scheduler is None:
        return execution
    if callback:
        raise InputError("a callback cannot follow steps that run on a cluster")
    from ered_onnx._jobs.cluster import Cluster

    return replace(execution, spread=stack.enter_context(Cluster(scheduler, execution.denoiser)))
