"""`restore_files`: many files into a folder, resumably."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from threading import Event, Lock
from typing import Any

from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._files.disk.atomic import check_writable, remove_leftovers
from ered_onnx._files.disk.termination import cleaning_up_on_sigterm
from ered_onnx._jobs import products
from ered_onnx._jobs.file import (
    FileOutcome,
    check_unzipped,
    file_settings,
    run_job,
    start_execution,
)
from ered_onnx._jobs.job import Job, Window
from ered_onnx._jobs.ledger import NAME, Ledger, input_fingerprints
from ered_onnx._jobs.listing import pair_up
from ered_onnx._jobs.provenance import provenance_of
from ered_onnx._jobs.streams import PathLike, checked_suffix
from ered_onnx._notes import Note
from ered_onnx._pipeline.pages import Execution
from ered_onnx._records.settings import Settings
from ered_onnx._tasks import task_named
from ered_onnx._text import FAILURES, error_line
from ered_onnx.errors import InputError

_MAX_OPEN = 32  # files in flight


def _attempt(job: Job, execution: Execution, ledger: Ledger, weight: float) -> FileOutcome:
    """Run one job, turning a failure into its outcome. `weight` is its fraction of the batch."""
    done = 0.0

    def advance(share: float) -> None:
        nonlocal done
        done += share
        if execution.advance:
            execution.advance(share * weight)

    outcome = FileOutcome(source=job.source, target=job.target, status="restored")
    try:
        before = input_fingerprints(job.source)
        runs = run_job(job, replace(execution, advance=advance))
        ledger.add(before, job.target)
    except FAILURES as error:
        outcome = replace(outcome, status="failed", error=error_line(error, job.source))
    else:
        if ledger.had_other_settings(job.target):
            note = (Note("remade", "made again, because the settings or the model have changed"),)
            runs = {name: replace(run, notes=note + run.notes) for name, run in runs.items()}
        outcome = replace(outcome, runs=runs)
    advance(1 - done)
    return outcome


def restore_files(
    sources: PathLike | Sequence[PathLike],
    folder: PathLike,
    task: str | Settings,
    *,
    denoiser: Denoiser | None = None,
    suffix: str | None = None,
    references: PathLike | None = None,
    window: Window | None = None,
    scheduler: str | None = None,
    advance: Callable[[float], None] | None = None,
    watch: Callable[[FileOutcome], None] | None = None,
    passed_over: Callable[[Counter[str]], None] | None = None,
    host_threads: int | None = None,
    **settings: Any,
) -> list[FileOutcome]:
    """Restore files, and the images in folders, into a folder. An interrupted run can be resumed.

    A file that fails is reported in its outcome, and the rest go on. Outputs that an earlier run
    made from the same input, settings and model are kept. With `series=True` the files are the
    dates of one radar series, and a bad one raises for all.

    Parameters
    ----------
    sources : path or sequence of paths
        Files, and folders to search for images.
    folder : path
        Where the results go, under the inputs' names and subfolders.
    task : str or Settings
        "deblur", "sr", "denoise" or "despeckle", or all the settings at once.
    denoiser : Denoiser, optional
        The prior. A plain function will not do, since the model's hash is recorded.
    suffix : str, optional
        The format of the results, such as ".png". By default each input's own.
    references : path, optional
        A folder of clean images under the inputs' names, for PSNR and SSIM.
    window, scheduler, advance, host_threads
        As for `restore_file`.
    watch : callable, optional
        Called with each `FileOutcome` as it comes.
    passed_over : callable, optional
        Called once with a Counter, by suffix, of the folders' files that are not images.
    **settings
        Fields of `Settings`, such as `kernel` or `noise`.

    Returns
    -------
    list of FileOutcome
        One for each input, in order.

    Examples
    --------
    >>> import ered_onnx
    >>> from PIL import Image
    >>> Image.effect_noise((32, 24), sigma=20).save("noisy.png")
    >>> for _ in range(2):
    ...     [outcome] = ered_onnx.restore_files(["noisy.png"], "denoised", "denoise")
    ...     print(outcome.target.as_posix(), outcome.status)
    denoised/noisy.png restored
    denoised/noisy.png kept
    """
    chosen, folder = file_settings(task, settings), Path(folder)
    if not isinstance(denoiser, Denoiser | None):
        raise InputError("a batch needs a Denoiser, whose hash tells whether an output is current")
    suffix = checked_suffix(suffix) if suffix else None
    paths = [sources] if isinstance(sources, str | os.PathLike) else sources
    pairs, others = pair_up([Path(path) for path in paths], folder, suffix)
    if task_named(chosen.task).radar:
        pairs = products.measurements(pairs, [Path(path) for path in paths], others)
    check_writable(folder / NAME)
    if passed_over:
        passed_over(others)

    def job(source: Path, target: Path) -> Job:
        name = target.relative_to(folder).with_name(source.name)
        return Job(source, target, chosen, Path(references, name) if references else None, window)

    ended, lock = Event(), Lock()

    def advanced(share: float) -> None:
        if ended.is_set():
            raise CancelledError  # files in other threads stop at their next step
        with lock:
            if advance:
                advance(share)

    with cleaning_up_on_sigterm(), ExitStack() as stack:
        # Closed last, so that losing the cluster has already woken the threads that wait for it.
        threads = stack.enter_context(ExitStack())
        execution = start_execution(
            stack, chosen, denoiser, scheduler, None, advanced, host_threads
        )
        assert isinstance(execution.denoiser, Denoiser)
        provenance = provenance_of(chosen, window, execution.denoiser)
        if chosen.series:
            check_unzipped(source for source, _ in pairs)
            from ered_onnx._jobs.series_batch import restore_series

            return restore_series([job(*x) for x in pairs], folder, provenance, execution, watch)
        ledger = Ledger(folder, provenance)
        remove_leftovers([target for _, target in pairs])
        jobs = {pair: job(*pair) for pair in pairs if not ledger.is_current(*pair)}

        # Files go side by side as tiles do, and share the host's threads between them.
        width = min(execution.spread.width if execution.spread else execution.threads, _MAX_OPEN)
        width = max(min(width, len(jobs)), 1)
        execution = replace(execution, threads=max(execution.threads // width, 1))

        def attempt(job: Job) -> FileOutcome:
            return _attempt(job, execution, ledger, 1 / len(jobs))

        attempts: Iterator[FileOutcome] = map(attempt, jobs.values())
        if width > 1:
            pool = ThreadPoolExecutor(width)
            stack.callback(ended.set)
            threads.callback(pool.shutdown)
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            attempts = pool.map(attempt, jobs.values())
        outcomes = []
        for source, target in pairs:
            kept = FileOutcome(source=source, target=target, status="kept")
            outcomes.append(next(attempts) if (source, target) in jobs else kept)
            if watch:
                watch(outcomes[-1])
        return outcomes
