"""`ered-onnx bundle`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ered_onnx._cli import options
from ered_onnx._cli.messages import say
from ered_onnx._records import choices


def _words(words: tuple[str, ...]) -> click.Choice[str]:
    return click.Choice(words, case_sensitive=False)


def _numbers_or(words: tuple[str, ...], *counts: int) -> Callable[..., Any]:
    """A callback that reads one of `words`, or else numbers with commas between them."""

    def parse(context: click.Context, option: click.Parameter, text: str | None) -> Any:
        return text if text in words else options.numbers(float, *counts)(context, option, text)

    return parse


@click.command("bundle", short_help="Write a whole restoration as one ONNX file.")
@click.option("-o", "--output", metavar="FILE.onnx", required=True, type=click.Path(path_type=Path))
@click.option("--task", type=_words(choices.TASKS), required=True)
@click.option("--channels", type=int, help="3 for colour or 1 for grey.  [default: 3]")
@click.option(
    "--kernel",
    "--psf",
    "kernel",
    metavar="FILE|SPEC",
    help="Build this PSF in. For sr, 'bicubic', or 'auto' to estimate it from each image.",
)
@click.option(
    "--noise",
    metavar="LEVEL|input|auto",
    callback=_numbers_or(("input", "auto"), 1),
    help="Build this level in, on the 0-255 scale, or take it as an input, or estimate it.  "
    "[default: auto for denoise and for sr with --kernel auto, otherwise input]",
)
@click.option(
    "--tone-curve",
    metavar="none|srgb|GAMMA",
    help="Undo the blur in linear light. A camera's photographs need srgb.  [default: none]",
)
@click.option(
    "--boundary",
    type=_words(choices.BOUNDARIES),
    help="Beyond the frame the scene is unknown (open, the default) or repeats.",
)
@click.option("--scale", type=int, help="The factor of sr.  [default: 2]")
@click.option("--looks", type=float, help="Build this equivalent number of looks (ENL) in.")
@click.option(
    "--correlation",
    metavar="R|DOWN,ACROSS|input",
    callback=_numbers_or(("input",), 1, 2),
    help="Of neighbouring speckle intensities. 'input' leaves it to run time.  [default: 0]",
)
@click.option("--sar", type=_words(choices.UNITS), help="The units of a radar scene.")
@click.option("--quality", type=_words(choices.QUALITIES), help="As for restore.")
@click.option("--iterations", type=int, help="The number of steps.")
@click.option("--transform", metavar="NAME", help="none, flip or rotation.  [default: flip]")
@options.seed
@click.option("--model", metavar="FILE", help="An exported denoiser, or a shipped one's name.")
@click.option(
    "--winograd", is_flag=True, help="Store the convolutions as restore runs them on the CPU."
)
def command(output: Path, **settings: Any) -> None:
    """Write the fast method, with its denoiser, as a file that needs only ONNX Runtime.

    The observation, of any size, is an input. So are the PSF and the noise level or the looks,
    unless they are given here or estimated.

    \b
      ered-onnx bundle -o deblur.onnx --task deblur --tone-curve srgb
      ered-onnx bundle -o denoise.onnx --task denoise
      ered-onnx bundle -o upscale.onnx --task sr --scale 3 --kernel auto
      ered-onnx bundle -o calm.onnx --task despeckle --sar amplitude
    """
    from ered_onnx import Denoiser, bundle

    written = bundle(output, **settings)
    megabytes = output.stat().st_size / 1e6
    say(f"wrote {output} ({megabytes:.1f} MB) with {written.model}")
    if warning := settings["model"] and Denoiser(settings["model"], "cpu").info.warning:
        say(f"warning: do not trust {written.model}: {warning}", err=True)
    ports = (f"{name} [{', '.join(map(str, shape))}]" for name, shape in written.inputs.items())
    say(f"float32 inputs: {', '.join(ports)}")
    if settings["task"] == "sr" and settings["kernel"] is None:
        say("with --kernel auto it would take the image alone, and estimate the rest")
    if "kernel" in written.inputs and str(settings["kernel"]).lower() == "auto":
        say(
            "it still needs a kernel: a deblurring bundle cannot estimate one. Feed it the PSF "
            "that `ered-onnx deblur IMAGE --save-kernel psf.txt` finds"
        )
    if settings["task"] == "deblur" and settings["tone_curve"] is None:
        say("it is linear: a camera's photographs need --tone-curve srgb")
