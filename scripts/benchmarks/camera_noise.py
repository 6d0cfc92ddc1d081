"""Denoising captured images with nothing given, and what that does to clean ones.

python scripts/benchmarks/camera_noise.py --data DATA
"""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import click
import numpy as np
from PIL import Image

import ered_onnx


def pairs(data: Path, name: str) -> Iterable[tuple[Path, Path]]:
    """Each image and its truth: the mean of many shots, or the clean image itself."""
    if name == "cbsd10":
        return [(path, path) for path in sorted((data / name).glob("*.png"))]
    shots = sorted((data / "real" / name).glob("*_real.*"))
    return [(path, path.with_name(path.name.replace("_real", "_mean"))) for path in shots]


def scores(shot: Path, truth: Path, denoiser: ered_onnx.Denoiser) -> tuple[float, float, float]:
    """The dB before and after, and the estimated level. Results are rounded to 8 bits."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "result.png"
        (run,) = ered_onnx.restore_file(shot, output, "denoise", denoiser=denoiser).values()
        before, after, clean = (np.asarray(Image.open(x)) / 255 for x in (shot, output, truth))
    return ered_onnx.psnr(before, clean), ered_onnx.psnr(after, clean), run.settings.noise or 0


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--only", multiple=True, type=click.Choice(["cc", "polyu", "cbsd10"]))
@click.option("--threads", type=int)
def main(data: Path, only: tuple[str, ...], threads: int | None) -> None:
    denoiser = ered_onnx.Denoiser(threads=threads)
    for name in only or ("cc", "polyu", "cbsd10"):
        found = []
        for shot, truth in pairs(data, name):
            found.append(scores(shot, truth, denoiser))
            click.echo("  {}: {:.2f} to {:.2f} dB, noise {:.1f}".format(shot.stem, *found[-1]))
        if not found:
            raise click.ClickException(f"{data} has no images for {name}")
        before, after, _ = np.array(found).T
        if name == "cbsd10":
            click.echo(f"{name}: {after.min():.2f} dB or more from the input")
        else:
            least = (after - before).min()
            click.echo(
                f"{name}: {before.mean():.2f} to {after.mean():.2f} dB, least gain {least:.2f}"
            )


if __name__ == "__main__":
    main()
