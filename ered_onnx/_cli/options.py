"""Options that several commands share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from ered_onnx._records import choices

if TYPE_CHECKING:
    from ered_onnx import Denoiser

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def numbers(kind: type, *counts: int) -> Callable[[click.Context, click.Parameter, Any], Any]:
    """A callback that reads numbers with commas between them. A single one comes as it is."""

    def parse(context: click.Context, option: click.Parameter, text: str | None) -> Any:
        if text is None:
            return None
        try:
            values = tuple(kind(word) for word in text.split(","))
        except ValueError:
            values = ()
        if len(values) not in counts:
            raise click.BadParameter(f"'{text}' is not {option.metavar}")
        return values if len(values) > 1 else values[0]

    return parse


def _choice(name: str, words: tuple[str, ...], **more: Any) -> Decorator:
    return click.option(name, type=click.Choice(words, case_sensitive=False), **more)


problem = together(
    _choice("--task", choices.TASKS, required=True, help="sr is upscaling (super-resolution)."),
    click.option(
        "--kernel",
        "--psf",
        "kernel",
        metavar="FILE|SPEC",
        help="The blur's PSF: a .npy, .mat (FILE:N picks one), image or text file, or "
        "gaussian:WIDTH, disk:RADIUS, line:LENGTH,DEGREES, box:SIDE or shake:EXTENT,SEED. "
        "If left out it is estimated for deblur, and bicubic for sr.",
    ),
    click.option(
        "--tone-curve",
        metavar="auto|none|srgb|GAMMA",
        help="How light became the stored values. Blur happens before it, in linear light.  "
        "[default: auto for deblurring by the fast method, otherwise none]",
    ),
    click.option("--noise", type=float, help="The noise level, on the 0-255 scale."),
    _choice(
        "--boundary",
        choices.BOUNDARIES,
        help="Beyond the frame the scene is unknown (open, the default) or repeats.",
    ),
    click.option("--scale", type=int, help="The upscaling factor of sr.  [default: 2]"),
    click.option("--looks", type=float, help="The speckle's equivalent number of looks (ENL)."),
    click.option(
        "--correlation",
        metavar="R|DOWN,ACROSS",
        callback=numbers(float, 1, 2),
        help="The correlation of neighbouring speckle intensities.",
    ),
    _choice("--sar", choices.UNITS, help="What a radar file holds."),
)

seed = click.option("--seed", default=0, show_default=True, help="The same seed, the same result.")

method = together(
    _choice("--method", choices.METHODS, default="fast", show_default=True),
    _choice(
        "--quality",
        choices.QUALITIES,
        help="Of fast. A draft is quicker, and best takes several times as long.",
    ),
    click.option(
        "--transform",
        metavar="NAME",
        help="none, flip, rotation, translation, subpixel-rotation, noise or all.  "
        "[default: flip; none for denoise]",
    ),
    _choice("--preset", choices.PRESETS, help="The paper's values for this denoiser."),
    click.option("--iterations", type=int, help="The number of steps."),
    click.option("--step", type=float, help="The step size."),
    click.option("--decay", type=float, help="Step k is --step / k^DECAY. Above 0.5 it converges."),
    click.option("--lambda", "lambda_", type=float, help="The weight of the prior."),
    click.option("--sigma", type=float, help="The denoiser's noise level, on the 0-255 scale."),
    click.option("--final-lambda", type=float, help="Where annealed-snore takes --lambda."),
    click.option("--final-sigma", type=float, help="Where annealed-snore takes --sigma."),
    seed,
)

model = together(
    click.option("--model", metavar="FILE", help="An ONNX denoiser, or a shipped one's name."),
    click.option(
        "--device",
        default="auto",
        show_default=True,
        metavar="NAME",
        help="auto, cpu, cuda[:N] or tensorrt[:N].",
    ),
    _choice(
        "--precision",
        ("auto", "full"),
        default="auto",
        show_default=True,
        help="With auto, fast calls the denoiser in int8 where that pays and the noise hides it.",
    ),
    click.option("--threads", type=int, help="For the denoiser on the CPU.  [default: every core]"),
    click.option("--model-noise", type=float, help="Another tool's model: its one noise level."),
    click.option("--model-channels", type=int, help="Another tool's model: 1 or 3 channels."),
    click.option("--model-white", type=float, help="Another tool's model: white, if it is not 1."),
    click.option(
        "--model-sigma-white", type=float, help="Another tool's model: white in its sigma."
    ),
    click.option(
        "--model-predicts-noise",
        is_flag=True,
        default=None,
        help="Another tool's model: it returns the noise.",
    ),
)


def take_denoiser(options: dict[str, Any], remote: bool = False) -> "Denoiser":
    """Make the denoiser that the `model` options describe, and remove them from `options`."""
    from ered_onnx import Denoiser, ModelHints

    told = {name: options.pop(name) for name in list(options) if name.startswith("model_")}
    hints = {name.removeprefix("model_"): value for name, value in told.items() if value}
    device = options.pop("device")
    denoiser = Denoiser(
        options.pop("model"),
        "cpu" if remote else device,
        precision=options.pop("precision"),
        threads=options.pop("threads"),
        hints=ModelHints(**hints) if hints else None,
    )
    return denoiser._for_workers(device) if remote else denoiser
