"""What `restore` and the short commands do once their options are parsed."""

import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any

from ered_onnx import FileOutcome, Settings, restore_file, restore_files
from ered_onnx._cli.destinations import Destination, check_outputs, destinations
from ered_onnx._cli.messages import device_line, progress_bar, say, say_outcome
from ered_onnx._cli.options import take_denoiser
from ered_onnx._cli.streams import binary_stdin, binary_stdout
from ered_onnx._files.kernels.volumes import check_volume_output
from ered_onnx._files.kernels.writer import write_kernel
from ered_onnx._jobs.file import file_settings
from ered_onnx._jobs.job import Job
from ered_onnx._jobs.listing import passed_over_line
from ered_onnx._jobs.report import Report
from ered_onnx._jobs.streams import input_path, output_path
from ered_onnx._jobs.z_stacks import asks_for_volume
from ered_onnx._physics.psf import PsfGrid, RadiusMap
from ered_onnx._records.choices import TASK_OPTIONS
from ered_onnx._records.reports import read_report
from ered_onnx._records.used import record_of
from ered_onnx._text import FAILURES, error_line
from ered_onnx.errors import InputError

_STANDARD = Path("-")  # as messages and reports name a standard stream


def run(
    sources: Sequence[Path | None],
    output: str | None,
    suffix: str | None,
    reference: Path | None,
    report: Path | None,
    plot: Path | None,
    label: str = "",
    save_kernel: Path | None = None,
    **chosen: Any,
) -> int:
    """Restore the sources, print what was done, and return the exit status."""
    began, task, series = time.perf_counter(), chosen["task"], bool(chosen.get("series"))
    if chosen["from_report"] and not series:
        series = bool(read_report(chosen["from_report"]).pages[0][1].series)
    places = destinations(sources, output, label, suffix, series)
    many = len(places) > 1 or places[0].is_folder
    if plot and (many or series):
        raise InputError("--plot draws one file, not a folder or a series")
    if save_kernel and "kernel" not in TASK_OPTIONS[task].settings:
        raise InputError(f"--save-kernel does not apply to --task {task}: it has no PSF")
    if save_kernel and many:
        raise InputError("--save-kernel is for one file; --report records each PSF of a folder")
    if reference and len(places) > 1:
        raise InputError("with several files, --reference is a folder, and -o must name one too")
    inputs = [*sources, reference, chosen.get("kernel"), chosen["model"], chosen["from_report"]]
    check_outputs([place.target for place in places], report, plot, save_kernel, inputs)
    how = {name: chosen.pop(name) for name in ("window", "scheduler", "host_threads")}
    how["denoiser"] = take_denoiser(chosen, remote=how["scheduler"] is not None)
    settings = file_settings(Settings(**chosen), {})
    if save_kernel and asks_for_volume(settings):
        check_volume_output(save_kernel)
    record = Report(report, places[0].target if many and len(places) == 1 else None, began)
    statuses, others = Counter[str](), Counter[str]()

    def watch(outcome: FileOutcome) -> None:
        statuses[outcome.outcome or outcome.status] += 1
        record.add(outcome)
        say_outcome(outcome)

    def restore(place: Destination, stack: ExitStack) -> None:
        if place.is_folder:
            assert place.target
            batch: dict[str, Any] = {"references": reference, "passed_over": others.update}
            paths = list(filter(None, place.sources))
            restore_files(paths, place.target, settings, suffix=suffix, watch=watch, **batch, **how)
            return
        [source], target = place.sources, place.target
        stream = target or stack.enter_context(binary_stdout())
        source = input_path(source or binary_stdin(), "standard input", stack)
        target = output_path(stream, None if target else suffix, source, stack)
        if place.target is None:
            stack.enter_context(redirect_stdout(sys.stderr))
        overwrite = output is not None
        runs = restore_file(
            source, target, settings, reference=reference, overwrite=overwrite, **how
        )
        watch(_outcome(place, status="restored", runs=runs))
        first_page = next(iter(runs.values()))
        job = Job(source, target, settings, window=how["window"])
        if first_page.settings.volume:
            from ered_onnx._jobs.volume_views import write_views

            write_views(job, runs, save_kernel, plot)
            return
        if save_kernel:
            write_kernel(save_kernel, first_page.settings.kernel)
            psfs = [record.psf for run in runs.values() if (record := record_of(run.settings))]
            if isinstance(psfs[0], PsfGrid) and save_kernel.suffix != ".npz":
                mapped = isinstance(psfs[0], RadiusMap)
                one, whole = ("commonest", "map") if mapped else ("middle", "grid")
                say(f"{save_kernel} holds the {one} PSF alone; a .npz holds the whole {whole}")
            if "kernel" in first_page.estimated and any(psf is not psfs[0] for psf in psfs):
                say(f"{save_kernel} holds the first page's PSF; --report records that of each")
        if plot:
            from ered_onnx._jobs.plot import write_plot

            write_plot(plot, job, first_page)

    with record, progress_bar(len(places)) as how["advance"]:
        for place in places:
            try:
                with ExitStack() as stack:
                    restore(place, stack)
            except FAILURES as error:
                if len(places) == 1:
                    raise
                watch(_outcome(place, status="failed", error=error_line(error, place.sources[0])))
    if not how["scheduler"]:
        say(device_line(how["denoiser"]), err=places[0].target is None)
    if many:
        say(_tally(statuses))
    if others:
        say(passed_over_line(others))
    return int("failed" in statuses)


def _tally(counts: Counter[str]) -> str:
    """Sum up a batch, from the number of its files with each outcome or status."""
    restored, doubtful = counts["restored"] + counts["doubtful"], counts["doubtful"]
    line = f"{restored} restored, {counts['kept']} already done, {counts['failed']} failed"
    line += f", {counts['unchanged']} unchanged" * bool(counts["unchanged"])
    return line + f"; {doubtful} of the restored {'are' if doubtful > 1 else 'is'} doubtful" * bool(
        doubtful
    )


def _outcome(place: Destination, **fields: Any) -> FileOutcome:
    source, target = place.sources[0], place.target
    return FileOutcome(source=source or _STANDARD, target=target or _STANDARD, **fields)
