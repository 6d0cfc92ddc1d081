"""Time and peak memory of the command on large photographs and radar scenes.

python scripts/benchmark_size.py --data DATA
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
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
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(name: str, source: Path, folder: Path, pixels: float, *options: object) -> None:
    report = folder / "report.json"
    files = [source, "-o", folder / f"out{source.suffix}", "--report", report]
    command = [sys.executable, "-m", "ered_onnx", "restore", *map(str, (*files, *options))]
    began = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", LAUNCHER, *command])) / 2**20
    seconds, run = time.perf_counter() - began, json.loads(report.read_text())["runs"][0]
    score = f"{run['psnr']:.3f}" if run["psnr"] else ""
    speed = f"{seconds:.1f} | {pixels / 1e6 / seconds:.2f}"
    click.echo(f"| {name} | {run['tiles']} | {speed} | {peak:.2f} | {score} |")


def mosaic(data: Path, height: int, width: int) -> Array:
    found = protocols.pictures(data / "tuning")
    pictures = cycle(p if len(p) < p.shape[1] else np.rot90(p) for p in found)
    rows = [[next(pictures) for _ in range(width // 481 + 1)] for _ in range(height // 321 + 1)]
    return np.vstack([np.hstack(row) for row in rows])[:height, :width].astype(np.float32)


def photographs(data: Path, folder: Path) -> None:
    clean, seen = folder / "clean.png", folder / "seen.png"
    kernel = f"{data / 'kernels' / 'Levin09.mat'}:0"
    for height, width in ((950, 1260), (3000, 4000)):
        picture = mosaic(data, height, width)
        blurred = ered_onnx.degrade(picture, "deblur", kernel=kernel, noise=5)
        for path, values in ((clean, picture), (seen, blurred)):
            Image.fromarray((values.clip(0, 1) * 255).round().astype("u1")).save(
                path, compress_level=1
            )
        name, problem = f"deblur, {width}×{height}", ("--task", "deblur", "--kernel", kernel)
        measure(name, seen, folder, height * width, *problem)
        if height < 1000:
            for tile in (2000, 400):
                scored = ("--reference", clean, "--tile", tile)
                measure(f"{name}, `--tile {tile}`", seen, folder, height * width, *problem, *scored)


def radar(data: Path, folder: Path) -> None:
    problem = ("--task", "despeckle", "--sar", "amplitude")
    for kind, pixels in (("grd", 25788 * 16685), ("slc", 21169 * 13500)):
        measure(
            f"blank {kind.upper()}", data / "sar" / f"blank-{kind}.tiff", folder, pixels, *problem
        )
    # A scene is done in rows of tiles, so two full-width rows show the whole scene's memory.
    marais = np.asarray(Image.open(data / "sar" / "marais-a.png").convert("L"), np.float32)
    scene = np.tile(marais[16:-16, 16:-48].clip(1), (3, 4))[:2432, :25788]
    speckled = ered_onnx.degrade(scene, "despeckle", looks=4, correlation=0.5, sar="amplitude")
    tifffile.imwrite(folder / "scene.tif", (4 * speckled).astype(np.uint16), rowsperstrip=1)
    measure("speckled, 25788×2432", folder / "scene.tif", folder, scene.size, *problem)


PARTS: dict[str, Callable[[Path, Path], None]] = {"photographs": photographs, "radar": radar}


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--only", type=click.Choice(list(PARTS)))
def main(data: Path, only: str | None) -> None:
    click.echo(f"{os.cpu_count()} cores\n")
    click.echo("| | tiles | seconds | megapixels a second | peak GiB | dB |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for part in [only] if only else PARTS:
            PARTS[part](data, Path(folder))


if __name__ == "__main__":
    main()
