"""`ered-onnx restore`."""

import os
import time
from collections import Counter
from pathlib import Path
from typing import Any

import click

from ered_onnx._cli import options
from ered_onnx._cli.messages import device_line, progress_bar, say, say_outcome
from ered_onnx._records.choices import TASK_OPTIONS
from ered_onnx.errors import InputError

_PATH = click.Path(path_type=Path, readable=False)


def _check_outputs(
    target: Path, report: Path | None, plot: Path | None, kernel: Path | None, inputs: list[Any]
) -> None:
    """All that will be written can be, and none of it is something else's name."""
    from ered_onnx._files.disk.atomic import check_writable, same_file
    from ered_onnx._files.images import SUFFIXES, check_output
    from ered_onnx._files.kernels.writer import check_kernel_output

    taken = [Path(path) for path in inputs if path]
    for path in filter(None, (target, report, plot, kernel)):
        if any(same_file(path, other) for other in taken):
            raise InputError(f"{path} is given twice, and would be overwritten")
        taken.append(path)
    if report and report.suffix.lower() in SUFFIXES:
        raise InputError(f"--report writes JSON, and {report} is an image's name")
    if plot:
        check_output(plot, None)
    if kernel:
        check_kernel_output(kernel)
    for path in filter(None, (report, plot, kernel)):
        check_writable(path)


@click.command("restore", short_help="Restore images or radar scenes.")
@click.argument("sources", metavar="IN...", nargs=-1, required=True, type=_PATH)
@click.option("-o", "--output", metavar="OUT", required=True, help="A file, or a folder.")
@options.problem
@click.option(
    "--kernel-size",
    type=int,
    help="The largest side of an estimated PSF, in pixels.  [default: found, up to 135]",
)
@click.option(
    "--save-kernel",
    type=_PATH,
    metavar="FILE",
    help="Write the PSF for --kernel to read: .npy, .png, .tif, .mat, .txt or .csv.",
)
@click.option(
    "--series",
    is_flag=True,
    help="Despeckle co-registered dates together: files, or the bands or pages of one.",
)
@click.option("--black", type=float, help="The stored value of black, such as a camera's offset.")
@click.option("--white", type=float, help="The stored value of white, such as 4095 for 12 bits.")
@options.method
@options.model
@click.option("--reference", type=_PATH, help="The clean image, or a folder of them, to score by.")
@click.option("--report", type=_PATH, metavar="FILE.json", help="Write a record of the run.")
@click.option("--plot", type=_PATH, metavar="FILE.png", help="Draw before, after, PSF and curves.")
@click.option(
    "--window",
    metavar="ROW,COLUMN,HEIGHT,WIDTH",
    callback=options.numbers(int, 4),
    help="Restore and write only this part.",
)
@click.option("--tile", type=int, help="The side of a tile. Smaller tiles need less memory.")
@click.option(
    "--format", "suffix", metavar="png|tif|...", help="For the files of an output folder."
)
@click.option(
    "--host-threads",
    type=int,
    help="Tiles or files worked on at once.  [default: 1 on the CPU, the cores with a GPU]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster.")
def command(
    sources: tuple[Path, ...],
    output: str,
    reference: Path | None,
    report: Path | None,
    plot: Path | None,
    save_kernel: Path | None,
    window: tuple[int, int, int, int] | None,
    suffix: str | None,
    scheduler: str | None,
    host_threads: int | None,
    **chosen: Any,
) -> int:
    """Deblur, upscale, despeckle or denoise a file, several files or a folder.

    Deblurring is deconvolution, and blind if no PSF (point spread function, or blur kernel) is
    given. Noise, looks and correlation are also estimated where they are not given. A folder can
    be interrupted: the same command then does only what is missing.

    \b
      ered-onnx restore shaken.jpg -o sharp.jpg --task deblur
      ered-onnx restore blurred.tif -o sharp.tif --task deblur --kernel psf.tif
      ered-onnx restore photos -o upscaled --task sr --scale 3
      ered-onnx restore scene.tiff -o calm.tif --task despeckle --sar amplitude
    """
    from ered_onnx import FileOutcome, Settings, restore_file, restore_files
    from ered_onnx._jobs.listing import passed_over_line
    from ered_onnx._jobs.report import Report

    began, target = time.perf_counter(), Path(output)
    batch = len(sources) > 1 or any(map(os.path.isdir, (sources[0], target)))
    batch = batch or output.endswith(("/", os.sep))
    if plot and (batch or chosen["series"]):
        raise InputError("--plot draws one file, not a folder or a series")
    if save_kernel and "kernel" not in TASK_OPTIONS[chosen["task"]].settings:
        raise InputError(f"--save-kernel does not apply to --task {chosen['task']}: it has no PSF")
    if save_kernel and batch:
        raise InputError("--save-kernel is for one file; --report records each PSF of a folder")
    if suffix and not batch:
        raise InputError("--format is for an output folder; a file's name gives its format")
    inputs = [*sources, reference, chosen["kernel"], chosen["model"]]
    _check_outputs(target, report, plot, save_kernel, inputs)
    denoiser = options.take_denoiser(chosen, remote=scheduler is not None)
    settings = Settings(**chosen)
    record = Report(report, target if batch else None, began)

    others: Counter[str] = Counter()

    def watch(outcome: FileOutcome) -> None:
        record.add(outcome)
        say_outcome(outcome)

    with record, progress_bar() as advance:
        how: dict[str, Any] = {"window": window, "scheduler": scheduler, "advance": advance}
        how |= {"host_threads": host_threads}
        if batch:
            how |= {"suffix": suffix, "references": reference, "watch": watch}
            how |= {"passed_over": others.update}
            outcomes = restore_files(sources, target, settings, denoiser=denoiser, **how)
        else:
            how |= {"reference": reference}
            runs = restore_file(sources[0], target, settings, denoiser=denoiser, **how)
            outcomes = [FileOutcome(source=sources[0], target=target, status="restored", runs=runs)]
            watch(outcomes[0])
    if not scheduler:
        say(device_line(denoiser))
    if save_kernel:
        from ered_onnx._files.kernels.writer import write_kernel

        first_page = next(iter(runs.values()))
        write_kernel(save_kernel, first_page.settings.kernel)
        if len(runs) > 1 and "kernel" in first_page.estimated:
            say(f"{save_kernel} holds the first page's PSF; --report records that of each")
    if plot:
        from ered_onnx._jobs.job import Job
        from ered_onnx._jobs.plot import write_plot

        first_page = next(iter(runs.values()))
        write_plot(plot, Job(sources[0], target, settings, window=window), first_page)
    statuses = [outcome.status for outcome in outcomes]
    if batch:
        restored, kept, failed = map(statuses.count, ("restored", "kept", "failed"))
        say(f"{restored} restored, {kept} already done, {failed} failed")
    if others:
        say(passed_over_line(others))
    return int("failed" in statuses)
