"""A series from files to files: all tiles go to a spool, and then each file is written from it."""

import hashlib
import os
import secrets
from collections.abc import Callable, Collection, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ered_onnx import __version__
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._files.disk.atomic import check_writable, remove_leftovers
from ered_onnx._jobs.dates import Date, find_series
from ered_onnx._jobs.job import Job
from ered_onnx._jobs.ledger import Entry, input_fingerprints
from ered_onnx._jobs.names import by_name
from ered_onnx._jobs.spool import Spool
from ered_onnx._jobs.stack_files import FilePage, OneOpen, check_result, create_result
from ered_onnx._pipeline.pages import Execution
from ered_onnx._pipeline.series import SeriesRestoration, check_reference
from ered_onnx._records.results import Run
from ered_onnx._tasks.radar.series import TASK

_SAMPLES = 1 << 21  # of a file that are written at once


@dataclass(frozen=True)
class _Series:
    name: str
    dates: list[Date]
    restoration: SeriesRestoration
    spool: Spool
    resumed: int


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def inputs_digest(inputs: Sequence[Entry]) -> str:
    """Of the contents alone, since a copied folder has new times."""
    files = (file for entry in inputs for file in (entry["input"], *entry["sidecars"]))
    return _digest(*(file.get("sha256") for file in files))


def _spool_key(jobs: Sequence[Job], execution: Execution, inputs: str | None) -> str | None:
    """None where nothing tells whether an earlier run would have made the same tiles."""
    denoiser, settings = execution.denoiser, jobs[0].settings
    named = isinstance(settings.transform, str | None)
    if not isinstance(denoiser, Denoiser) or execution.callback or not named:
        return None
    prior = TASK.prior(denoiser, settings)
    models = [network.file.digest for network in (prior.network, prior.second) if network]
    inputs = inputs or inputs_digest([input_fingerprints(job.source) for job in jobs])
    how = denoiser._precision, denoiser._hints, settings, jobs[0].window
    return _digest(__version__, inputs, models, how)


def _references(job: Job, files: OneOpen, clean: OneOpen) -> list[FilePage]:
    if job.reference is None:
        return []
    pages, found = files(job.source).pages, clean(job.reference)
    if job.window and found.pages[0].shape != pages[0].shape:
        crops = files.crops[job.source]
        if len(crops) == len(found.frames):
            for frame, crop in zip(found.frames, crops, strict=True):
                replace(found, frames=[frame]).crop(*crop)  # refuses one that is too small
            clean.crops[job.reference] = crops
            found = clean(job.reference)
    check_reference(found.pages, pages)
    return [FilePage(clean, job.reference, index, page.shape) for index, page in enumerate(pages)]


def _write(
    job: Job, series: Sequence[_Series], files: OneOpen, references: Sequence[FilePage]
) -> list[Run]:
    image, runs = files(job.source), []
    notes = check_result(job.target, image)
    own = {
        date.page.index: (each, number)
        for each in series
        for number, date in enumerate(each.dates)
        if date.page.path == job.source
    }
    units = own[0][0].restoration.plan.dates[own[0][1]].settings.sar
    with create_result(job.target, image, units) as writer:
        for index, page in enumerate(image.pages):
            each, number = own[index]
            restoration, extent = each.restoration, each.dates[number].extent
            reference, band = (
                references[index] if references else None,
                _SAMPLES // page.frame.samples,
            )
            totals = restoration.deliver(each.spool, number, extent, reference, writer.write, band)
            told = [f"one of {len(each.dates)} dates{f' of {each.name}' * bool(each.name)}"]
            if each.resumed:
                told.append(f"an earlier run had made {each.resumed} of {restoration.count} tiles")
            plan = restoration.plan.dates[number].noting(*told, *notes)
            runs.append(restoration.run_of(plan, totals, 1))
    return runs


def _share(advance: Callable[[float], None], weight: float, share: float) -> None:
    advance(share * weight)


def run_series(
    jobs: Sequence[Job],
    execution: Execution,
    kept: Collection[Path] = (),
    inputs: str | None = None,
) -> Generator[dict[str, Run]]:
    """Yields the records of its pages as each target is written, but for those `kept`.

    The jobs differ only in their files. `inputs` is their digest, if it is known.
    """
    first, wanted = jobs[0], [job for job in jobs if job.target not in kept]
    with ExitStack() as stack:
        files, clean = (stack.enter_context(closing(OneOpen(len(jobs) == 1))) for _ in range(2))
        found = find_series([job.source for job in jobs], first.window, files)
        for job in wanted:
            check_writable(job.target)
            check_result(job.target, files(job.source))
        references = [_references(job, files, clean) for job in wanted]
        remove_leftovers([job.target for job in wanted])
        if execution.advance:
            execution = replace(
                execution, advance=partial(_share, execution.advance, 1 / len(found))
            )
        # All is planned before the long work, so that a damaged file stops it at once.
        planned = [
            SeriesRestoration([date.observation for date in dates], first.settings, execution)
            for dates in found.values()
        ]
        key, series = _spool_key(jobs, execution, inputs), []
        for (name, dates), restoration in zip(found.items(), planned, strict=True):
            stem = _digest(os.fsencode(first.target.name), name)[:12]
            path = first.target.with_name(f".ered-{stem}.series")
            dtype = np.result_type(*(date.page[:1, :1] for date in dates))
            shape = (len(dates), *dates[0].observation.shape)
            spool = Spool(path, key or secrets.token_hex(), shape, dtype)
            if key is None:
                stack.callback(spool.remove)
            series.append(_Series(name, dates, restoration, spool, spool.done))
            restoration.solve(spool)
        for job, reference in zip(wanted, references, strict=True):
            runs = _write(job, series, files, reference)
            if job is wanted[-1]:
                for each in series:
                    each.spool.remove()
            yield by_name(files(job.source).names, runs)
