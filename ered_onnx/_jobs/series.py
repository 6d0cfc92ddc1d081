"""A series from files to files: all tiles go to a spool, and then each file is written from it."""

import hashlib
import os
import secrets
from collections import defaultdict
from collections.abc import Collection, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import make_dataclass, replace
from pathlib import Path

import numpy as np

from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._files.disk.atomic import check_writable, remove_leftovers
from ered_onnx._jobs.alignment import Placed
from ered_onnx._jobs.dates import Date, find_series
from ered_onnx._jobs.job import Job
from ered_onnx._jobs.ledger import Entry, input_fingerprints
from ered_onnx._jobs.names import by_name
from ered_onnx._jobs.spool import Spool
from ered_onnx._jobs.stack_files import FilePage, OneOpen, check_result, create_result
from ered_onnx._notes import Note, coded
from ered_onnx._pipeline.outcome import outcome_of
from ered_onnx._pipeline.pages import Execution, restore_into
from ered_onnx._records.plan import Plan
from ered_onnx._records.results import Run
from ered_onnx._records.stack import Stack
from ered_onnx._records.totals import Totals
from ered_onnx._records.used import estimated_settings, used_settings
from ered_onnx._tasks.radar.multitemporal import TASK
from ered_onnx._tasks.radar.series_tile import SeriesPlan
from ered_onnx.errors import InputError

_SAMPLES = 1 << 21  # the most values of a file that are written at once
# A spool's key is made as this release made it, whose spools therefore still resume: from its
# number, and from its settings in its order. Later settings count where they are given.
_KEY_RELEASE = "1.1.0"
_KEY_SETTINGS = (
    "task kernel kernel_size tone_curve operator noise boundary scale black white looks "
    "correlation sar series method quality transform preset iterations step decay lambda_ sigma "
    "final_lambda final_sigma seed tile"
)

#: For each file, by page: the date, the spool with its result, its index there, and its record.
_Restored = dict[Path, dict[int, tuple[Date, Spool, int, Run]]]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def inputs_digest(inputs: Sequence[Entry]) -> str:
    """A digest of the inputs' contents, without their times, which change when they are copied."""
    files = (file for entry in inputs for file in (entry["input"], *entry["sidecars"]))
    return _digest(*(file.get("sha256") for file in files))


def _spool_key(jobs: Sequence[Job], execution: Execution, inputs: str | None) -> str | None:
    """A digest of all that decides the tiles. None if a user's function has a part in them."""
    denoiser, settings = execution.denoiser, jobs[0].settings
    named = isinstance(settings.transform, str | None)
    if not isinstance(denoiser, Denoiser) or execution.callback or not named:
        return None
    prior = TASK.prior(denoiser, settings)
    models = [network.file.digest for network in (prior.network, prior.second) if network]
    inputs = inputs or inputs_digest([input_fingerprints(job.source) for job in jobs])
    given = {name: value for name, value in vars(settings).items() if value is not None}
    given |= {"from_report": settings.from_report.digest()} if settings.from_report else {}
    given = dict.fromkeys(_KEY_SETTINGS.split()) | given
    how = denoiser._precision, denoiser._hints, make_dataclass("Settings", given)(**given)
    return _digest(_KEY_RELEASE, inputs, models, (*how, jobs[0].window))


def _references(job: Job, files: OneOpen, clean: OneOpen) -> list[FilePage]:
    """The clean image of each page of the job's file."""
    assert job.reference
    pages, found = files(job.source).pages, clean(job.reference)
    if job.window and found.pages[0].shape != pages[0].shape:
        crops = files.crops[job.source]
        if len(crops) == len(found.frames):
            for frame, crop in zip(found.frames, crops, strict=True):
                replace(found, frames=[frame]).crop(*crop)  # refuses one that is too small
            clean.crops[job.reference] = crops
            found = clean(job.reference)
    if [page.shape for page in found.pages] != [page.shape for page in pages]:
        has, needs = ((len(each), *each[0].shape) for each in (found.pages, pages))
        raise InputError(f"the reference has the shape {has} and the result {needs}")
    return [FilePage(clean, job.reference, index, page.shape) for index, page in enumerate(pages)]


def _date_records(name: str, plan: Plan, run: Run, totals: Totals, spool: Spool) -> list[Run]:
    """Make each date's `Run`: its own estimates and scores, and a share of the calls and time."""
    assert isinstance(plan, SeriesPlan)
    count = len(plan.dates)
    notes = [Note("series", f"one of {count} dates{f' of {name}' * bool(name)}")]
    if spool.resumed:
        text = f"an earlier run had made {spool.resumed} of {run.tiles} tiles"
        notes.append(Note("resumed", text))
    if spool.outdated:
        text = (
            "the first tiles are from release 1.1.0, which keeps less texture: for an even result, "
            "delete the outputs and run again"
        )
        notes.append(Note("resumed-from-old", text))
    return [
        replace(
            run,
            settings=used_settings(date.decided),
            estimated=estimated_settings(date.decided),
            notes=(*date.decided.notes, *notes),
            outcome=outcome_of(date, (*date.decided.notes, *notes)),
            steps=tuple(replace(step, psnr=None) for step in run.steps),
            calls=round(run.calls / count),
            seconds=run.seconds / count,
            denoiser_seconds=run.denoiser_seconds / count,
            psnr=own.squared_error.psnr,
            ssim=own.similarity.value,
            speckle=own.speckle(),
        )
        for date, own in zip(plan.dates, totals.dates, strict=True)
    ]


def _write(job: Job, restored: _Restored, files: OneOpen) -> list[Run]:
    """Copy the dates of the job's file from their spools to its target."""
    image = files(job.source)
    notes = coded("file", check_result(job.target, image))
    own = [restored[job.source][index] for index in range(len(image.pages))]
    runs = [replace(run, notes=(*run.notes, *notes)) for *_, run in own]
    with create_result(job.target, image, runs[0].settings.sar) as writer:
        for (date, spool, index, _), page in zip(own, image.pages, strict=True):
            down, across = date.extent
            step = max(_SAMPLES // (page.frame.samples * len(across)), 1)
            for top in down[::step]:
                window = slice(top, min(top + step, down.stop)), slice(across.start, across.stop)
                writer.write(spool.get(*window, index)[..., 0])
    return runs


def run_series(
    jobs: Sequence[Job],
    execution: Execution,
    kept: Collection[Path] = (),
    inputs: str | None = None,
) -> Generator[dict[str, Run]]:
    """Write each job's target, except those in `kept`, and yield the records of its pages.

    The jobs differ only in their files. `inputs` is their digest, if it is known.
    """
    first, wanted = jobs[0], [job for job in jobs if job.target not in kept]
    with ExitStack() as stack:
        files, clean = (stack.enter_context(closing(OneOpen(len(jobs) == 1))) for _ in range(2))
        found = find_series([job.source for job in jobs], first.window, files)
        for job in wanted:
            check_writable(job.target)
            check_result(job.target, files(job.source))
        pages = {job.source: _references(job, files, clean) for job in jobs if job.reference}
        remove_leftovers([job.target for job in wanted])
        # All is planned before the long work, so that a damaged file stops it at once.
        observations = ([date.observation for date in dates] for dates in found.values())
        plans = [TASK.plan(each, first.settings, execution.denoiser)[0] for each in observations]
        key, spools, references = _spool_key(jobs, execution, inputs), [], []
        for name, dates in found.items():
            stem = _digest(os.fsencode(first.target.name), name)[:12]
            path = first.target.with_name(f".ered-{stem}.series")
            dtype = np.result_type(*(date.page[:1, :1] for date in dates))
            shape = dates[0].observation.shape
            spools.append(Spool(path, key or secrets.token_hex(), (len(dates), *shape), dtype))
            if key is None:
                stack.callback(spools[-1].remove)
            placed = (Placed(pages[x.page.path][x.page.index], x.extent, shape) for x in dates)
            references.append(Stack(list(placed)) if pages else None)
        measured = restore_into(plans, references, execution, spools)
        restored: _Restored = defaultdict(dict)
        for name, plan, spool, (run, totals) in zip(found, plans, spools, measured, strict=True):
            runs = _date_records(name, plan, run, totals, spool)
            for index, date in enumerate(found[name]):
                restored[date.page.path][date.page.index] = date, spool, index, runs[index]
        for job in wanted:
            runs = _write(job, restored, files)
            if job is wanted[-1]:
                for spool in spools:
                    spool.remove()
            yield by_name(files(job.source).names, runs)
