"""Time whole commands, from file to file and with no numbers given, in turns with another release.

    git worktree add ../release 4f6820b
    python scripts/benchmarks/commands.py --data DATA --old ../release

Each release first runs the command on a small image, which fills its caches. Times are
medians over the rounds. The dB are against the clean image, at the best shift.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import click
import cv2
import numpy as np
import protocols
from size import LAUNCHER, mosaic

import ered_onnx
from ered_onnx._physics.kernels import disk, normalised
from ered_onnx._types import Array

THIS = Path(__file__).resolve().parents[2]
BORDER = 24  # pixels that are not scored, and the largest shift


@dataclass(frozen=True)
class Row:
    title: str
    task: str
    #: Of the clean image.
    sides: tuple[int, int]
    noise: float
    #: Whether the blur acts on linear light, and whether the command is given its PSF.
    linear: bool = False
    given: bool = False
    #: Whether the scene is a camera's own pixels, and not reduced photographs.
    camera: bool = False
    #: The radius of a disk that blurs it, in place of a shake.
    defocus: float = 0


ROWS = {
    "blind": Row("blind deblurring, 800×800", "deblur", (800, 800), 2),
    "blind-large": Row("the same, 4000×3000", "deblur", (3000, 4000), 2),
    "blind-large-srgb": Row("the same, behind sRGB", "deblur", (3000, 4000), 2, linear=True),
    "srgb": Row("a given PSF behind sRGB, 1200×900", "deblur", (900, 1200), 2, True, True),
    "plain": Row("the same with no curve", "deblur", (900, 1200), 2, given=True),
    "upscale": Row("upscaling 1200×900 by 2", "sr", (1800, 2400), 1),
    "camera-shake": Row("blind, 800×800: shake", "deblur", (800, 800), 2, True, camera=True),
    "camera-defocus": Row("the same: defocus", "deblur", (800, 800), 2, True, False, True, 4),
    "camera-large": Row("blind, 4000×3000", "deblur", (3000, 4000), 2, True, camera=True),
    "camera-given": Row("a given PSF, 2000×1500", "deblur", (1500, 2000), 2, True, True, True),
    "camera-upscale": Row("upscaling 1200×900 by 2", "sr", (1800, 2400), 1, camera=True),
    "denoise": Row("denoising 4000×3000, noise 25", "denoise", (3000, 4000), 25),
}


def camera_mosaic(data: Path, height: int, width: int) -> Array:
    """Join the noiseless means of Nam's and PolyU's crops, in turns. They are only scored on."""
    nam, polyu = (sorted((data / "real" / x).glob("*_mean.*")) for x in ("cc", "polyu"))
    paths = cycle(path for pair in zip(cycle(nam), polyu) for path in pair)
    rows = [[next(paths) for _ in range(width // 512 + 1)] for _ in range(height // 512 + 1)]
    image = np.vstack([np.hstack([np.asarray(cv2.imread(str(x))) for x in row]) for row in rows])
    return image[:height, :width, ::-1].astype(np.float32) / 255


def observed(row: Row, clean: Array, kernel: Array) -> Array:
    seen = clean
    if row.task == "deblur":
        light = protocols.decoded(clean) if row.linear else clean
        seen = cv2.filter2D(light, -1, kernel[::-1, ::-1], borderType=cv2.BORDER_REFLECT)
        seen = protocols.encoded(seen) if row.linear else seen
    elif row.task == "sr":
        seen = cv2.resize(clean, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return (255 * protocols.noisy(seen, row.noise, 0)).clip(0, 255).round().astype(np.uint8)


def score(path: Path, clean: Array) -> float:
    result, inner = np.asarray(cv2.imread(str(path)), "f4")[..., ::-1] / 255, np.s_[BORDER:-BORDER]
    corner, found = (np.ascontiguousarray(x[:700, :700, 1]) for x in (clean, result))
    left, top = cv2.minMaxLoc(cv2.matchTemplate(found, corner[inner, inner], cv2.TM_SQDIFF))[2]
    clean = clean[inner, inner]
    return ered_onnx.psnr(result[top : top + len(clean), left : left + clean.shape[1]], clean)


def measure(tree: Path, cache: Path, *arguments: object) -> tuple[float, float, float]:
    """Seconds, CPU seconds and peak GiB of `restore`, as the source in `tree` has it."""
    command = [sys.executable, "-m", "ered_onnx", "restore", *map(str, arguments)]
    how = {"PYTHONPATH": str(tree), "ERED_ONNX_CACHE": str(cache), "ORT_DISABLE_TELEMETRY": "1"}
    how |= {"PYTHONPYCACHEPREFIX": str(cache / "bytecode"), "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    launcher = [sys.executable, "-c", LAUNCHER, *command]
    peak, cpu = subprocess.check_output(launcher, cwd=tree, env=os.environ | how).split()
    return time.perf_counter() - began, float(cpu), int(peak) / 2**20


def compare(
    row: Row, trees: list[Path], data: Path, folder: Path, rounds: int, precision: str
) -> str:
    clean = (camera_mosaic if row.camera else mosaic)(data, *row.sides)
    kernel = normalised(disk(row.defocus)) if row.defocus else protocols.deblurring_kernels(data)[0]
    seen = observed(row, clean, kernel)[..., ::-1]
    cv2.imwrite(str(folder / "seen.png"), seen)
    cv2.imwrite(str(folder / "small.png"), seen[:200, :200])
    np.save(folder / "psf.npy", kernel)
    options = [
        "--task",
        row.task,
        *["--kernel", folder / "psf.npy"] * row.given,
        "--precision",
        precision,
    ]

    def turn(name: str) -> list[tuple[float, float, float]]:
        return [
            measure(tree, folder / str(n), folder / name, "-o", folder / f"{n}.png", *options)
            for n, tree in enumerate(trees)
        ]

    turn("small.png")
    seconds, cpu, peak = np.median([turn("seen.png") for _ in range(rounds)], 0).T
    scores = [score(folder / f"{n}.png", clean) for n in range(len(trees))]
    columns = ((seconds, 1), (cpu, 1), (peak, 2), (scores, 2))
    first, *rest = (" → ".join(f"{x:.{digits}f}" for x in pair) for pair, digits in columns)
    return f"| {row.title} | {first} | {seconds[0] / seconds[-1]:.2f}× | {' | '.join(rest)} |"


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--old", type=click.Path(exists=True, path_type=Path), help="Its source folder.")
@click.option("--only", type=click.Choice(list(ROWS)), multiple=True, help="A row. Repeatable.")
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
@click.option("--precision", type=click.Choice(["auto", "full"]), default="auto")
def main(data: Path, old: Path | None, only: tuple[str, ...], rounds: int, precision: str) -> None:
    trees = [old.resolve(), THIS] if old else [THIS]
    click.echo("| | seconds | speed | CPU seconds | peak GiB | dB |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name in only or ROWS:
            click.echo(compare(ROWS[name], trees, data, Path(folder), rounds, precision))


if __name__ == "__main__":
    main()
