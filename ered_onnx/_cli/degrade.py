"""`ered-onnx degrade`."""

from pathlib import Path
from typing import Any

import click

from ered_onnx._cli import options
from ered_onnx._cli.messages import say
from ered_onnx.errors import InputError


@click.command("degrade", short_help="Make an observation from a clean image.")
@click.argument("source", metavar="CLEAN", type=click.Path(path_type=Path, readable=False))
@click.option("-o", "--output", metavar="OUT", required=True, type=click.Path(path_type=Path))
@options.problem
@click.option("--exposure", type=float, help="Multiply the light by this, and clip at white.")
@click.option("--camera-noise", is_flag=True, help="A sensor's noise, not white, at level --noise.")
@options.seed
def command(source: Path, output: Path, **settings: Any) -> None:
    """Blur, shrink, speckle or add noise to an image, to try `restore` on.

    A .npy or .tif output holds floats, unclipped without --exposure, and the other formats
    8 bits. An image is speckled as a grey amplitude unless --sar says otherwise.

    \b
      ered-onnx degrade clean.png -o seen.png --task deblur --kernel disk:3 --noise 2
      ered-onnx degrade clean.png -o shot.png --task deblur --kernel shake:21 \\
          --tone-curve srgb --exposure 2 --noise 3 --camera-noise
    """
    import numpy as np

    from ered_onnx import degrade
    from ered_onnx._files import registry
    from ered_onnx._files.disk.atomic import same_file
    from ered_onnx._files.images import open_image, write_array
    from ered_onnx._records.settings import PHOTON_NUMBERS
    from ered_onnx._tasks import task_named

    if any(same_file(Path(path), output) for path in (source, settings["kernel"]) if path):
        raise InputError(f"{output} is an input, and is never overwritten")
    radar, eight_bits = task_named(settings["task"]).radar, registry.for_output(output).bits
    with open_image(source, radar=radar) as image:
        frame, pages = image.frames[0], image.pages
        photograph = radar and len(image.frames) == 1 and frame.colour == "rgb"
        if len(pages) > 1 and not photograph:
            raise InputError(f"{source} has {len(pages)} pages or bands, and degrade takes one")
        clean = np.mean([page[:, :] for page in pages], 0)
        if radar:
            plain = frame.dtype.kind == "u" and not frame.geo
            settings["sar"] = settings["sar"] or image.units or ("amplitude" if plain else None)
    if radar and eight_bits and frame.dtype.kind != "u":
        raise InputError(f"{output} cannot hold {frame.dtype} radar values; use .tif or .npy")
    for name in PHOTON_NUMBERS:  # from the file's stored values to those of `clean`
        if settings[name] is not None:
            settings[name] = (np.array(settings[name]) / frame.full_scale).tolist()
    observed = degrade(clean, **settings)
    write_array(output, observed / frame.full_scale if radar and eight_bits else observed)
    say(f"wrote {output}")
