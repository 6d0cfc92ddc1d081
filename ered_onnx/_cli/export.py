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
    help="The noise that the network was trained for, on the 0-255 scale. With a range, one that "
    "takes no sigma is blind.",
)
@click.option(
    "--trust",
    is_flag=True,
    help="Load a torch.export or TorchScript file, which can run any code that is in it.",
)
@click.option(
    "--size-multiple",
    type=click.IntRange(1, 512),
    help="Of such a file: its total stride, or what it pads to.  [default: found]",
)
@click.option(
    "--receptive-field",
    type=click.IntRange(1),
    help="Of such a file: the side of the square that a pixel depends on.  [default: measured]",
)
@click.option("--white", type=float, help="White in the network's images.  [default: found]")
@click.option(
    "--predicts-noise/--predicts-image",
    default=None,
    help="What the network returns.  [default: found]",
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
    """Convert a PyTorch denoiser to ONNX, check it against PyTorch, and score it.

    CHECKPOINT holds the weights of a GS-DRUNet, DRUNet, DnCNN, FFDNet or SpeckleNet, as a PyTorch,
    Lightning or safetensors file, or is a name from `ered-onnx models`, which is downloaded. No
    code in these is run. Any other network comes as a torch.export (.pt2) or TorchScript file,
    which needs --trust. What the file cannot tell is found by trial or assumed, and is printed.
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
    click.echo(
        f"score: {export.gain:+.1f} dB on a sample photograph with {export.scored_at}, "
        f"where the default model gains {export.default_gain:+.1f} dB"
    )
    if info.warning:
        warning = f"do not trust this model: {info.warning}. Each restoration with it will say so"
        click.echo(f"warning: {warning}", err=True)
