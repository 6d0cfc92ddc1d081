"""Time and peak memory of the command on large photographs and radar scenes.

python scripts/benchmarks/size.py --data DATA --only strip --only scene
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle
from pathlib import Path

import click
import numpy as np
import protocols
import tifffile
from PIL import Image

import ered_onnx
from ered_onnx._types import Array

# A small launcher stands between, because a child's peak memory starts at its parent's.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_maxrss, used.ru_utime + used.ru_stime)
"""
DESPECKLE = ("--task", "despeckle", "--sar", "amplitude")
GRD, SLC = (16685, 25788), (13500, 21169)
GAIN = 4  # from an 8-bit amplitude to a GRD's digital numbers


def measure(
    name: str,
    source: Path,
    folder: Path,
    pixels: float,
    *options: object,
    score: Callable[[Path], float] | None = None,
) -> None:
    """`score` is given the result once the clock has stopped."""
    report, target = folder / "report.json", folder / f"out{source.suffix}"
    files = [source, "-o", target, "--report", report]
    command = [sys.executable, "-m", "ered_onnx", "restore", *map(str, (*files, *options))]
    began = time.perf_counter()
    peak, cpu = subprocess.check_output([sys.executable, "-c", LAUNCHER, *command]).split()
    seconds, run = time.perf_counter() - began, json.loads(report.read_text())["runs"][0]
    psnr = score(target) if score else run["psnr"]
    speed = f"{seconds:.1f} | {float(cpu):.1f} | {pixels / 1e6 / seconds:.2f}"
    quality = f"{psnr:.3f}" if psnr else ""
    click.echo(f"| {name} | {run['tiles']} | {speed} | {int(peak) / 2**20:.2f} | {quality} |")


def mosaic(data: Path, height: int, width: int) -> Array:
    found = protocols.images(data / "tuning")
    images = cycle(p if len(p) < p.shape[1] else np.rot90(p) for p in found)
    rows = [[next(images) for _ in range(width // 481 + 1)] for _ in range(height // 321 + 1)]
    return np.vstack([np.hstack(row) for row in rows])[:height, :width].astype(np.float32)


def photograph(height: int, width: int, tile: int | None, data: Path, folder: Path) -> None:
    """With `tile` it is scored too, to show what tiling costs."""
    clean, seen = folder / "clean.png", folder / "seen.png"
    kernel = f"{data / 'kernels' / 'Levin09.mat'}:0"
    image = mosaic(data, height, width)
    blurred = ered_onnx.degrade(image, "deblur", kernel=kernel, noise=5)
    for path, values in ((clean, image), (seen, blurred)):
        Image.fromarray((values.clip(0, 1) * 255).round().astype("u1")).save(path, compress_level=1)
    name = f"deblur, {width}×{height}" + f", `--tile {tile}`" * bool(tile)
    scored = ("--reference", clean, "--tile", tile) if tile else ()
    measure(name, seen, folder, height * width, "--task", "deblur", "--kernel", kernel, *scored)


def blank(kind: str, shape: tuple[int, int], data: Path, folder: Path) -> None:
    source = data / "sar" / f"blank-{kind}.tiff"
    measure(f"blank {kind.upper()}", source, folder, shape[0] * shape[1], *DESPECKLE)


def marais(data: Path) -> Array:
    amplitude = np.asarray(Image.open(data / "sar" / "marais-a.png").convert("L"), np.float32)
    return amplitude[16:-16, 16:-48].clip(1)


def repeated(patch: Array, shape: tuple[int, int]) -> Array:
    missing = np.subtract(shape, patch.shape).clip(0)
    return np.pad(patch, [(0, count) for count in missing], "wrap")[: shape[0], : shape[1]]


def digital_numbers(clean: Array, seed: int = 0) -> Array:
    speckled = ered_onnx.degrade(
        clean, "despeckle", looks=4, correlation=0.5, sar="amplitude", seed=seed
    )
    return (GAIN * speckled).round().astype(np.uint16)


def scene(shape: tuple[int, int], precision: str, data: Path, folder: Path) -> None:
    """One speckled patch over and over, stored as a GRD is: uncompressed, a strip for each row."""
    clean, source = marais(data), folder / "scene.tif"
    tifffile.imwrite(source, repeated(digital_numbers(clean), shape), rowsperstrip=1)

    def score(target: Path) -> float:
        result = tifffile.imread(target)[: len(clean), : clean.shape[1]]
        return ered_onnx.psnr(result / GAIN, clean[: shape[0], : shape[1]], 255)

    name = f"speckled, {shape[1]}×{shape[0]}" + ", `--precision full`" * (precision == "full")
    options = (*DESPECKLE, "--precision", precision)
    measure(name, source, folder, shape[0] * shape[1], *options, score=score)


def series(dates: int, shape: tuple[int, int], data: Path, folder: Path) -> None:
    clean, source = marais(data)[:512, :1024], folder / "dates"
    source.mkdir()
    for date in range(dates):
        tifffile.imwrite(source / f"{date:02}.tif", repeated(digital_numbers(clean, date), shape))
    name = f"a series of {dates} dates, {shape[1]}×{shape[0]}"
    measure(name, source, folder, dates * shape[0] * shape[1], *DESPECKLE, "--series")


ROWS: dict[str, Callable[[Path, Path], None]] = {
    "photograph": partial(photograph, 950, 1260, None),
    "photograph-whole": partial(photograph, 950, 1260, 2000),
    "photograph-tiled": partial(photograph, 950, 1260, 400),
    "large-photograph": partial(photograph, 3000, 4000, None),
    "blank-grd": partial(blank, "grd", GRD),
    "blank-slc": partial(blank, "slc", SLC),
    "strip": partial(scene, (2432, GRD[1]), "auto"),
    "strip-full-precision": partial(scene, (2432, GRD[1]), "full"),
    "scene": partial(scene, GRD, "auto"),
    "series": partial(series, 50, (1464, 1464)),
}


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--only", type=click.Choice(list(ROWS)), multiple=True, help="A row. Repeatable.")
def main(data: Path, only: tuple[str, ...]) -> None:
    click.echo(f"{os.cpu_count()} cores\n")
    click.echo("| | tiles | seconds | CPU seconds | megapixels a second | peak GiB | dB |")
    click.echo("|---" * 7 + "|")
    for row in only or ROWS:
        with tempfile.TemporaryDirectory() as folder:
            ROWS[row](data, Path(folder))


if __name__ == "__main__":
    main()
