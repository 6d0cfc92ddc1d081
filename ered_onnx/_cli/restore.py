"""`ered-onnx restore`, and the short commands that are `restore` with one task."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ered_onnx._cli import options
from ered_onnx._cli.groups import GroupedCommand
from ered_onnx._records.choices import TASK_OPTIONS, TASKS


class _Source(click.Path):
    """A path, or None for "-", which is standard input. A file of that name is "./-"."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return None if value == "-" else super().convert(value, param, ctx)


class _UnlessReported(click.Option):
    """A required option that --from-report can stand in for."""

    def handle_parse_result(self, ctx: click.Context, opts: Any, args: list[str]) -> Any:
        if "from_report" in opts and self.name not in opts:
            from ered_onnx._records.reports import read_report

            opts = {**opts, self.name: read_report(opts["from_report"]).task}
        return super().handle_parse_result(ctx, opts, args)


def _run(**arguments: Any) -> int:
    from ered_onnx._cli.restoring import run

    return run(**arguments)


def _groups(
    output: options.Decorator, *task: options.Decorator
) -> dict[str, list[click.Parameter]]:
    kind = _Source(path_type=Path, readable=False)
    sources = click.argument("sources", metavar="IN...", nargs=-1, required=True, type=kind)
    groups = {"Input and output": options.together(sources, output, *task, options.files)}
    return {title: options.parameters(x) for title, x in (groups | options.GROUPS).items()}


command = GroupedCommand(
    "restore",
    _groups(
        click.option(
            "-o", "--output", metavar="OUT", required=True, help="A file, a folder, or - (stdout)."
        ),
        click.option(
            "--task",
            type=click.Choice(TASKS, case_sensitive=False),
            required=True,
            cls=_UnlessReported,
            help="sr is upscaling (super-resolution). --from-report can give it.",
        ),
    ),
    callback=_run,
    short_help="Any of those four, chosen by --task.",
    help="""Deblur, upscale, despeckle or denoise a file, several files, a folder, or - (stdin).

    Deblurring is deconvolution, and blind if no PSF (point spread function, or blur kernel) is
    given. Noise, looks and correlation are also estimated where they are not given. A folder can
    be interrupted: the same command then does only what is missing.

    \b
      ered-onnx restore shaken.jpg -o sharp.jpg --task deblur
      ered-onnx restore blurred.tif -o sharp.tif --task deblur --kernel psf.tif
      ered-onnx restore photos -o upscaled --task sr --scale 3
      ered-onnx restore scene.tiff -o calm.tif --task despeckle --sar amplitude
    """,
)


def _applies(name: str | None, task: str) -> bool:
    setting = "kernel" if name == "save_kernel" else name
    tasks = [other for other, its in TASK_OPTIONS.items() if setting in its.settings]
    return task in tasks or not tasks


def _short_command(name: str, task: str, label: str, text: str, *examples: str) -> click.Command:
    """Make a command that is `restore` with one task, and only that task's options.

    `label` is added to an input's name to make its output's.
    """
    default = f"A file, a folder, or - (stdout).  [default: NAME-{label}, beside the input]"
    groups = _groups(click.option("-o", "--output", metavar="OUT", help=default))
    groups = {title: [p for p in x if _applies(p.name, task)] for title, x in groups.items()}
    groups[""] = [option for title in options.SPECIALIST for option in groups.pop(title)]
    lines = "".join(f"\n  ered-onnx {name} {example}" for example in examples)
    return GroupedCommand(
        name,
        groups,
        callback=partial(_run, task=task, label=label),
        short_help=text.partition("\n")[0],
        help=f"{text}\n\nIN is a file, several files, a folder, or - (stdin). Without -o, no file "
        f"is ever overwritten.\n\n\b{lines}",
        epilog="The options for the paper's methods and for another tool's model work here too: "
        "see `ered-onnx restore --help`.",
    )


deblur = _short_command(
    "deblur",
    "deblur",
    "deblurred",
    "Remove camera shake or defocus, or deconvolve by a PSF.\n\n"
    "The PSF (point spread function) and the noise are estimated unless they are given.",
    "photo.jpg",
    "cells.tif --psf bead.tif -o sharp.tif",
    "stack.tif --microscope widefield --na 1.45 --wavelength 461 --immersion 1.512",
)
upscale = _short_command(
    "upscale",
    "sr",
    "upscaled",
    "Enlarge an image (super-resolution).\n\n"
    "How it was made small (the PSF) and the noise are estimated unless they are given.",
    "photo.jpg",
    "photos --scale 3 -o large",
)
denoise = _short_command(
    "denoise",
    "denoise",
    "denoised",
    "Remove noise.\n\nIts level is estimated unless it is given.",
    "photo.jpg",
    "- --format png < photo.jpg > clean.png",
)
despeckle = _short_command(
    "despeckle",
    "despeckle",
    "despeckled",
    "Remove the speckle of a radar (SAR) image.\n\n"
    "The looks and the correlation are estimated unless they are given.",
    "scene.tif --sar amplitude",
    "S1A_IW_GRDH.zip -o calm",
    "dates --series -o calm",
)
