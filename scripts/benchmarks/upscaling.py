"""Score upscaling with nothing given but the scale, on images that were made small in five ways.

python scripts/benchmarks/upscaling.py --data DATA

The images are the top left 320×320 of every second one in cbsd10/, reduced to 8 bits by Pillow,
OpenCV and SciPy. Scores are RGB PSNR, without a border of 8.
"""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import click
import cv2
import numpy as np
from PIL import Image
from scipy.signal import fftconvolve

import ered_onnx
from ered_onnx._types import Array

SIDE, BORDER = 320, 8
# Widths at ×2 in pixels of the original, and angles in radians. The widths grow with the scale.
LENSES = ((1.6, 1.6, 0), (2.2, 1.1, 0.6), (1.3, 1.3, 0), (2.4, 1.7, 2), (1.9, 1.9, 0))

Resize = Callable[[Array, int], Array]


def by_pillow(resample: Image.Resampling, image: Array, side: int) -> Array:
    return np.asarray(Image.fromarray(image).resize((side, side), resample))


def by_opencv(image: Array, side: int) -> Array:
    return cv2.resize(image, (side, side), interpolation=cv2.INTER_CUBIC)


RESIZERS: dict[str, Resize] = {
    "bicubic": partial(by_pillow, Image.Resampling.BICUBIC),
    "box": partial(by_pillow, Image.Resampling.BOX),
    "bilinear": partial(by_pillow, Image.Resampling.BILINEAR),
    "aliased": by_opencv,
}
WAYS = (*RESIZERS, "soft")


def kernel_of(resize: Resize, scale: int) -> Array:
    """Measured: what each row of the original gives to row 5 of the reduction."""
    side = 10 * scale
    rows = np.eye(side, dtype=np.float32)[::-1, :, None].repeat(side, 2)
    profile = np.r_[0, [resize(row, 10)[5, 5] for row in rows], 0]
    return np.outer(profile, profile)[:-1, :-1]


def lens(number: int, scale: int) -> Array:
    """A Gaussian about the middle of an S×S block, as an ordinary resizer's filter is."""
    along, across, angle = LENSES[number % len(LENSES)]
    x = (np.arange(-6 * scale, 6 * scale + 1) + (scale - 1) / 2) * 2 / scale
    u = x * np.cos(angle) + x[:, None] * np.sin(angle)
    v = x[:, None] * np.cos(angle) - x * np.sin(angle)
    kernel = np.exp(-0.5 * ((u / along) ** 2 + (v / across) ** 2))
    return kernel / kernel.sum()


def reduced(clean: Array, how: str, scale: int, number: int) -> tuple[Array, Array]:
    """The small image, and its true kernel."""
    if how in RESIZERS:
        return RESIZERS[how](clean, len(clean) // scale), kernel_of(RESIZERS[how], scale)
    kernel = lens(number, scale)
    scene = np.pad(clean, [(len(kernel) // 2,) * 2] * 2 + [(0, 0)], "symmetric").astype(float)
    small = fftconvolve(scene, kernel[..., None], "valid", (0, 1))[::scale, ::scale]
    small += np.random.default_rng(number).standard_normal(small.shape)
    return small.clip(0, 255).round().astype(np.uint8), kernel


def originals(folder: Path, scale: int) -> Iterator[Array]:
    side = SIDE // scale * scale
    for path in sorted(folder.glob("*.png"))[::2][:5]:
        yield np.asarray(Image.open(path).convert("RGB"))[:side, :side]


def score(result: Array, clean: Array) -> float:
    inner = (slice(BORDER, -BORDER),) * 2
    return ered_onnx.psnr(result[inner], clean[inner], 255)


def scores(
    clean: Array, source: Path, kernels: list[Array | str], denoiser: ered_onnx.Denoiser
) -> list[float]:
    """Of Lanczos, and of an upscaling of the file with each kernel."""
    small, target = np.asarray(Image.open(source)), source.with_name("large.png")
    found = [score(by_pillow(Image.Resampling.LANCZOS, small, len(clean)), clean)]
    for kernel in kernels:
        target.unlink(missing_ok=True)
        scale = len(clean) // len(small)
        ered_onnx.restore_file(source, target, "sr", scale=scale, kernel=kernel, denoiser=denoiser)
        found.append(score(np.asarray(Image.open(target)), clean))
    return found


def set5(data: Path, scale: int, kernel: str, denoiser: ered_onnx.Denoiser) -> float:
    """As in the literature: a bicubic reduction, scored on luma without a border of S."""
    found = []
    for path in sorted((data / "set5").glob("*.bmp")):
        image = Image.open(path).convert("RGB")
        wide, tall = (side // scale for side in image.size)
        image = image.crop((0, 0, wide * scale, tall * scale))
        small = np.asarray(image.resize((wide, tall), Image.Resampling.BICUBIC), np.float32) / 255
        large = ered_onnx.restore(small, "sr", scale=scale, kernel=kernel, denoiser=denoiser).image
        error = (large.clip(0, 1) - np.asarray(image) / 255) @ [65.481, 128.553, 24.966]
        found.append(10 * np.log10(255**2 / np.mean(error[scale:-scale, scale:-scale] ** 2)))
    return float(np.mean(found))


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--scale", "scales", type=click.IntRange(2, 8), multiple=True, default=(2, 3, 4))
@click.option(
    "--saved",
    type=click.Choice(["png", "85", "60", "set5"]),
    multiple=True,
    default=("png", "85", "60", "set5"),
    help="The rows: small images saved as PNG, or as JPEG of that quality; or Set5.",
)
@click.option(
    "--kernel",
    "columns",
    type=click.Choice(["bicubic", "auto", "true"]),
    multiple=True,
    default=("bicubic", "true", "auto"),
    help="The columns.",
)
@click.option(
    "--reduced", "ways", type=click.Choice(WAYS), multiple=True, default=WAYS, help="The rows."
)
@click.option("--tuning", is_flag=True, help="Use the tuning images instead.")
@click.option("--threads", type=click.IntRange(1))
def main(
    data: Path,
    scales: tuple[int, ...],
    saved: tuple[str, ...],
    columns: tuple[str, ...],
    ways: tuple[str, ...],
    tuning: bool,
    threads: int | None,
) -> None:
    denoiser, folder = ered_onnx.Denoiser(threads=threads), "tuning" if tuning else "cbsd10"
    click.echo(f"| dB | Lanczos | {' | '.join(columns)} | least gain on Lanczos, last column |")
    click.echo("|---" * (len(columns) + 3) + "|")
    for form, scale in itertools.product(saved, scales):
        if form == "set5":
            means = (set5(data, scale, x.replace("true", "bicubic"), denoiser) for x in columns)
            click.echo(f"| Set5 ×{scale} | | {' | '.join(f'{x:.2f}' for x in means)} | |")
            continue
        for how in ways:
            rows = []
            for number, clean in enumerate(originals(data / folder, scale)):
                small, true = reduced(clean, how, scale, number)
                with tempfile.TemporaryDirectory() as place:
                    source = Path(place, "small.png" if form == "png" else "small.jpg")
                    Image.fromarray(small).save(source, quality=0 if form == "png" else int(form))
                    kernels = [true if name == "true" else name for name in columns]
                    rows.append(scores(clean, source, kernels, denoiser))
            cells = [*np.mean(rows, 0), min(row[-1] - row[0] for row in rows)]
            name = f"{how} ×{scale}" + ("" if form == "png" else f", JPEG {form}")
            click.echo(f"| {name} | {' | '.join(f'{x:.2f}' for x in cells)} |")


if __name__ == "__main__":
    main()
