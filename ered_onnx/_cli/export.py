"""`ered-onnx export`: a checkpoint in, an ONNX model out."""

import sys
from pathlib import Path
from typing import Any

import click

from ered_onnx.errors import ModelError


def _parse_sigma(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[float, float] | None:
    if text is None:
        return None
    low, colon, high = text.partition(":")
    try:
        return float(low), float(high if colon else low)
    except ValueError:
        raise click.BadParameter(f"'{text}' is neither a level (25) nor a range (0:55)") from None


def _read_schedule(context: click.Context, option: click.Parameter, file: Path | None) -> str:
    from ered_onnx._solvers.schedule import Schedule

    if file is None:
        return ""
    try:
        text = file.read_text(encoding="utf-8-sig", errors="replace")
        Schedule.from_json(text)
    except (OSError, ModelError) as error:
        raise click.BadParameter(f"{file}: {getattr(error, 'strerror', error)}") from error
    return text


@click.command("export", short_help="Convert a PyTorch denoiser to an ONNX model.")
@click.argument("checkpoint")
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="MODEL.onnx",
    help="Where to write.  [default: CHECKPOINT's name with .onnx, in this folder]",
)
@click.option(
    "--precision",
    type=click.Choice(["fp32", "fp16"]),
    default="fp32",
    show_default=True,
    help="Of the weights and convolutions. Inputs and output are float32 either way.",
)
@click.option(
    "--sigma",
    callback=_parse_sigma,
    metavar="LEVEL|LOW:HIGH",
    help="The noise that the network was trained for, on the 0-255 scale.",
)
@click.option(
    "--activation",
    metavar="NAME",
    help="Of a DRUNet or GS-DRUNet: relu, leaky-relu, elu or softplus.",
)
@click.option("--alpha", type=float, help="Of a GS-DRUNet: the length of its gradient step.")
@click.option("--prefix", help="Where the weights are, in a file that holds several networks.")
@click.option(
    "--schedule",
    type=click.Path(path_type=Path),
    callback=_read_schedule,
    metavar="FILE.json",
    help="A schedule for the fast method, fitted to these weights, to store in the model.",
)
@click.option("--licence", default="", help="The licence of the weights, to record in the model.")
def command(checkpoint: str, output: Path | None, **options: Any) -> None:
    """Convert a GS-DRUNet, DRUNet, DnCNN, FFDNet or SpeckleNet checkpoint to ONNX.

    CHECKPOINT is a PyTorch, Lightning or safetensors file, or a name from `ered-onnx models`,
    which is downloaded. No code in it is run. What the file cannot tell defaults to the
    published network's value, and is printed. The model is written only if it matches PyTorch.
    """
    from ered_onnx.export import export_checkpoint

    output = output or Path(f"{Path(checkpoint).stem}.onnx")
    export = export_checkpoint(checkpoint, output, progress=sys.stderr.isatty(), **options)
    info, colour = export.info, "grey" if export.info.channels == 1 else "colour"
    click.echo(f"{info.architecture}, {colour}, {info.precision}")
    for note in export.notes:
        click.echo(f"  {note}")
    click.echo(f"  largest difference from PyTorch: {export.max_error:.1e}")
    megabytes = export.path.stat().st_size / 1e6
    click.echo(f"wrote {click.format_filename(export.path)} ({megabytes:.1f} MB)")
