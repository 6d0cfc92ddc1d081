"""Score the shipped denoisers side by side, over noise levels, scales and kinds of image.

python scripts/benchmarks/models.py --data DATA
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import click
import numpy as np
import protocols
from PIL import Image

import ered_onnx
from ered_onnx._types import Array

COLUMNS = {
    "FFDNet": ("ffdnet-color", None),
    "default": (None, None),
    "best": (None, "best"),
}
SIDE = 192  # of the central crops
_LUMA = np.array([65.481, 128.553, 24.966]) / 255  # as super-resolution papers take it


def _central(image: Array) -> Array:
    top, left = ((length - SIDE) // 2 for length in image.shape[:2])
    return image[top : top + SIDE, left : left + SIDE]


def others() -> list[Array]:
    """Images unlike Berkeley's: portraits, a rocket, microscopy, stars, text and a drawing."""
    from skimage import data

    colour = (data.astronaut, data.chelsea, data.coffee, data.rocket, data.immunohistochemistry)
    rest = (data.hubble_deep_field, data.camera, data.cell, data.brick, data.logo)
    found = [_central(load()) / 255 for load in (*colour, *rest)]
    return [image[..., :3] if image.ndim == 3 else image for image in found]


def degraded(
    images: list[Array], data: Path, task: str, noise: float, scale: int
) -> protocols.Cases:
    for number, (clean, kernel) in enumerate(
        zip(images, protocols.deblurring_kernels(data) * 2, strict=False)
    ):
        settings: dict[str, object] = {"task": task, "noise": noise}
        observed = clean
        if task != "denoise":
            kernel = kernel if task == "deblur" else protocols.sr_kernels(data)[number % 8]
            observed = protocols.blurred(clean, kernel)[::scale, ::scale]
            settings |= {"kernel": kernel, "boundary": "periodic"}
            settings |= {"scale": scale} if task == "sr" else {}
        yield protocols.Case(clean, protocols.noisy(observed, noise, number), settings)


def set5(data: Path, scale: int) -> protocols.Cases:
    """Bicubic reduction to 8 bits, with nothing given but the scale."""
    for path in sorted((data / "set5").iterdir()):
        image = Image.open(path).convert("RGB")
        size = (image.width // scale, image.height // scale)
        image = image.crop((0, 0, size[0] * scale, size[1] * scale))
        reduced = np.asarray(image.resize(size, Image.Resampling.BICUBIC), np.float32) / 255
        yield protocols.Case(np.asarray(image) / 255, reduced, {"task": "sr", "scale": scale})


def luma_psnr(result: Array, clean: Array, scale: int) -> float:
    return ered_onnx.psnr(
        *(x[scale:-scale, scale:-scale].clip(0, 1) @ _LUMA for x in (result, clean))
    )


def rows(
    data: Path, folder: str
) -> Iterator[tuple[str, protocols.Cases, Callable[[Array, Array], float]]]:
    for scale in (2, 3, 4):
        yield f"Set5 ×{scale}", set5(data, scale), partial(luma_psnr, scale=scale)
    grey = list(protocols.images(data / "set12"))
    yield "Set12, denoise 25", degraded(grey, data, "denoise", 25, 1), ered_onnx.psnr
    crops = [_central(image) for image in protocols.images(data / folder)][:10]
    sweep = [(task, noise, 1) for task in ("denoise", "deblur") for noise in (1, 5, 15, 50)]
    sweep += [("sr", 1, 2), ("sr", 1, 3), ("sr", 1, 4), ("sr", 10, 2), ("sr", 50, 2)]
    for name, images in (("Berkeley", crops), ("scikit-image", others())):
        for task, noise, scale in sweep:
            label = f"{name}, {task} {noise}" + (f", ×{scale}" if scale > 1 else "")
            yield label, degraded(images, data, task, noise, scale), ered_onnx.psnr


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--only", multiple=True, help="The rows whose name holds this.")
@click.option("--column", "columns", multiple=True, type=click.Choice(list(COLUMNS)))
@click.option("--tuning", is_flag=True, help="Crop the tuning images, and not the scored ones.")
def main(data: Path, only: tuple[str, ...], columns: tuple[str, ...], tuning: bool) -> None:
    chosen = {name: COLUMNS[name] for name in columns or COLUMNS}
    restorers = [
        partial(ered_onnx.restore, denoiser=ered_onnx.Denoiser(model), quality=quality)
        for model, quality in chosen.values()
    ]
    click.echo(f"| dB | {' | '.join(chosen)} |\n" + "|---" * (len(chosen) + 1) + "|")
    for name, cases, score in rows(data, "tuning" if tuning else "cbsd10"):
        if not only or any(part in name for part in only):
            scores = [
                [score(run(case.observed, **case.settings).image, case.clean) for run in restorers]
                for case in cases
            ]
            click.echo(f"| {name} | " + " | ".join(f"{x:.2f}" for x in np.mean(scores, 0)) + " |")


if __name__ == "__main__":
    main()
