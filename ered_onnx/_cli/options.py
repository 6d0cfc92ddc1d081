"""The options of `restore`, in groups, some of which other commands share."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ered_onnx._engine.device import NAMES as DEVICES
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
    """Make a callback that reads numbers with commas or slashes between. One comes as it is."""

    def parse(context: click.Context, option: click.Parameter, text: str | None) -> Any:
        if text is None:
            return None
        with suppress(ValueError):
            values = choices.typed_numbers(text, kind)
            if (len(values) if isinstance(values, tuple) else 1) in counts:
                return values
        raise click.BadParameter(f"'{text}' is not {option.metavar}")

    return parse


def _choice(name: str, words: tuple[str, ...], **more: Any) -> Decorator:
    return click.option(name, type=click.Choice(words, case_sensitive=False), **more)


def _switch(name: str, text: str, default: str) -> Decorator:
    """Make the pair of flags --NAME and --no-NAME, for a decision that is otherwise automatic."""
    return click.option(f"--{name}/--no-{name}", default=None, help=f"{text}  [default: {default}]")


def parameters(options: Decorator) -> list[click.Parameter]:
    """The parameters that a decorator declares."""
    return click.command()(options(lambda: None)).params


_each_channel = numbers(float, *range(1, choices.MOST_CHANNELS + 1))
_PATH = click.Path(path_type=Path, readable=False)

task = _choice("--task", choices.TASKS, required=True, help="sr is upscaling (super-resolution).")
seed = click.option("--seed", default=0, show_default=True, help="The same seed, the same result.")

files = together(
    click.option(
        "--format", "suffix", metavar="png|tif|...", help="For results that -o does not name."
    ),
    click.option(
        "--window",
        metavar="ROW,COLUMN,HEIGHT,WIDTH",
        callback=numbers(int, 4),
        help="Restore and write only this part.",
    ),
)

_blur = together(
    click.option(
        "--kernel",
        "--psf",
        "kernel",
        metavar="FILE|SPEC",
        help="The blur's PSF: a .npy, .mat (FILE:N picks one), image or text file, a z-stack, or "
        "gaussian:WIDTH, disk:RADIUS, line:LENGTH,DEGREES, box:SIDE or shake:EXTENT,SEED.  "
        "[default: estimated]",
    ),
    click.option("--scale", type=int, help="The upscaling factor.  [default: 2]"),
    click.option(
        "--tone-curve",
        metavar="auto|none|srgb|GAMMA",
        help="How light became the stored values. Blur happens before it, in linear light.  "
        "[default: auto for deblurring by the fast method, otherwise none]",
    ),
    _choice(
        "--boundary",
        choices.BOUNDARIES,
        help="Beyond the frame the scene is unknown (open, the default) or repeats.",
    ),
)

_noise = together(
    click.option("--noise", type=float, help="The noise level, on the 0-255 scale."),
    *(
        click.option(name, metavar="X|R,G,B", callback=_each_channel, help=text)
        for name, text in {
            "--gain": "Photon noise: what one photon adds to a stored value.",
            "--offset": "Photon noise: the stored value with no light.",
            "--read-noise": "Photon noise: the standard deviation with no light.",
        }.items()
    ),
)

_speckle = together(
    _choice("--sar", choices.UNITS, help="What a radar file holds."),
    click.option("--looks", type=float, help="The speckle's equivalent number of looks (ENL)."),
    click.option(
        "--correlation",
        metavar="R|DOWN,ACROSS",
        callback=numbers(float, 1, 2),
        help="The correlation of neighbouring speckle intensities.",
    ),
)

#: The description of a degradation, which `degrade` simulates and `restore` undoes.
problem = together(task, _blur, _noise, _speckle)

_own_model = together(
    click.option("--model", metavar="FILE", help="An ONNX denoiser, or a shipped one's name."),
    click.option(
        "--device",
        default="auto",
        show_default=True,
        metavar="NAME",
        help=f"{DEVICES}. Options of its provider may follow: openvino,device_type=CPU.",
    ),
    _choice(
        "--precision",
        ("auto", "full"),
        default="auto",
        show_default=True,
        help="With auto, fast calls the denoiser in int8 where that pays and the noise hides it.",
    ),
    click.option("--threads", type=int, help="For the denoiser on the CPU.  [default: every core]"),
)

_foreign_model = together(
    click.option("--model-noise", type=float, help="A foreign model's one noise level."),
    click.option("--model-channels", type=int, help="A foreign model's channels: 1 or 3."),
    click.option("--model-white", type=float, help="A foreign model's white, if it is not 1."),
    click.option("--model-sigma-white", type=float, help="White in a foreign model's sigma."),
    click.option(
        "--model-predicts-noise",
        is_flag=True,
        default=None,
        help="A foreign model returns the noise, not the image.",
    ),
)

#: What `take_denoiser` reads.
model = together(_own_model, _foreign_model)

#: The options of `restore`, by their heading in `--help`. A short command leaves out those that
#: `choices.TASK_OPTIONS` gives only to other tasks.
GROUPS = {
    "Blur and upscaling": together(
        _blur,
        _choice(
            "--blur",
            choices.BLURS,
            help="What blurred the image, if you know: missed focus, or shake.  [default: auto]",
        ),
        click.option(
            "--kernel-size",
            type=int,
            help="The largest side of an estimated PSF, in pixels.  [default: found, up to 135]",
        ),
        _switch("clipping", "Whether values at white are clipped.", "unless some are above it"),
        _switch("lamps", "Whether lights far above white are set aside.", "for photographs"),
        _switch("overlays", "Whether bars, frames and captions are kept as they are.", "kept"),
        click.option(
            "--save-kernel",
            type=_PATH,
            metavar="FILE",
            help="Write the PSF for --kernel to read: .npy, .png, .tif, .fits, .mat, .txt or .csv, "
            "or .npz for a grid of PSFs.",
        ),
    ),
    "Noise and levels": together(
        _choice(
            "--noise-model",
            choices.NOISE_MODELS,
            help="The kind of noise.  [default: the one that fits best; white with --noise]",
        ),
        _noise,
        click.option(
            "--noise-region",
            metavar="X,Y,W,H",
            help="Measure the noise and its spectrum on this blank area, of 32×32 pixels or more.",
        ),
        _choice("--stripes", choices.STRIPES, help="The lines whose offsets denoising removes."),
        _switch("interlaced", "Whether what moved is upscaled from one field.", "recognised"),
        _switch("exact-values", "Whether upscaling only repeats pixels.", "for pixel art, masks"),
        _switch("mosaic", "Whether the image is a raw Bayer mosaic.", "recognised"),
        _switch("separate-channels", "Whether channels are restored one by one.", "for stains"),
        _switch("linear", "Whether values are proportional to light.", "recognised"),
        click.option(
            "--nodata",
            metavar="VALUE|none",
            help="The stored value of pixels with no data, besides any that the file declares.  "
            "[default: one that is far from all others]",
        ),
        _choice(
            "--hot-pixels",
            choices.HOT_PIXELS,
            help="Hot and dead pixels take no part, and are kept (auto) or filled in. With off "
            "they count as the scene.",
        ),
        click.option("--black", type=float, help="The stored value of black, such as an offset."),
        click.option("--white", type=float, help="The stored value of white, such as 4095."),
    ),
    "Z-stacks": together(
        _switch("volume", "Whether planes are restored together, in 3D.", "where they can be"),
        _choice("--microscope", choices.MICROSCOPES, help="Compute the PSF, with the next five."),
        click.option("--na", type=float, help="The objective's numerical aperture."),
        click.option("--immersion", type=float, help="Its index: oil 1.515, water 1.333, air 1."),
        *(
            click.option(name, metavar=f"{unit}[,...]", callback=_each_channel, help=text)
            for name, unit, text in (
                ("--wavelength", "NM", "Of the emitted light, for all channels or for each."),
                ("--excitation", "NM", "Confocal: the laser's.  [default: 0.92 of --wavelength]"),
                ("--pinhole", "AU", "Confocal: its diameter in Airy units.  [default: 1]"),
            )
        ),
        *(
            click.option(name, metavar="Z,XY", callback=numbers(float, 2, 3), help=text)
            for name, text in {
                "--voxel-size": "The stack's, in nm.  [default: the file's]",
                "--psf-voxel-size": "That of --psf, in nm.  [default: its file's, or the stack's]",
            }.items()
        ),
    ),
    "Radar": together(
        _speckle,
        click.option(
            "--series",
            is_flag=True,
            help="Despeckle co-registered dates together: files, or the bands or pages of one.",
        ),
    ),
    "Quality and checks": together(
        click.option(
            "--strength",
            type=float,
            help="From 0, which changes nothing but the size, to 2.  [default: 1]",
        ),
        _choice(
            "--quality",
            choices.QUALITIES,
            help="A draft is quicker, and best takes several times as long.",
        ),
        click.option("--reference", type=_PATH, help="The clean image, or a folder, to score by."),
        click.option(
            "--report", type=_PATH, metavar="FILE.json", help="Write a record of the run."
        ),
        click.option(
            "--from-report",
            type=_PATH,
            metavar="FILE.json",
            help="Repeat that run. Other images get its options, PSF, noise and tone curve.",
        ),
        click.option(
            "--plot", type=_PATH, metavar="FILE.png", help="Draw before, after and the steps."
        ),
        seed,
    ),
    "Model and hardware": together(
        _own_model,
        click.option("--tile", type=int, help="The side of a tile. Smaller ones need less memory."),
        click.option(
            "--host-threads",
            type=int,
            help="Tiles or files worked on at once.  [default: 2 on the CPU, the cores with a GPU]",
        ),
        click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster."),
    ),
    "The paper's methods": together(
        _choice("--method", choices.METHODS, default="fast", show_default=True),
        click.option(
            "--transform",
            metavar="NAME",
            help="none, flip, rotation, translation, subpixel-rotation, noise or all.  "
            "[default: flip; none for denoise]",
        ),
        _choice("--preset", choices.PRESETS, help="The paper's values for this denoiser."),
        click.option("--iterations", type=int, help="The number of steps."),
        click.option("--step", type=float, help="The step size."),
        click.option(
            "--decay", type=float, help="Step k is --step / k^DECAY. Above 0.5 it converges."
        ),
        click.option("--lambda", "lambda_", type=float, help="The weight of the prior."),
        click.option("--sigma", type=float, help="The denoiser's noise level, on the 0-255 scale."),
        click.option("--final-lambda", type=float, help="Where annealed-snore takes --lambda."),
        click.option("--final-sigma", type=float, help="Where annealed-snore takes --sigma."),
    ),
    "Another tool's model": _foreign_model,
}
#: The groups that a short command accepts but leaves out of its `--help`.
SPECIALIST = ("The paper's methods", "Another tool's model")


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
