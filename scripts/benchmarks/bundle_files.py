"""Compare bundles with `restore_file` on image files, where both estimate what they can.

python scripts/benchmarks/bundle_files.py --data DATA
"""

import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import protocols
from camera_noise import pairs
from PIL import Image
from skimage import data as photographs

import ered_onnx
from ered_onnx._engine.session import Session
from ered_onnx._types import Array

SAMPLES = Path(__file__).resolve().parents[2] / "samples"
SIDE = 320  # of the crops of cbsd10
Pair = tuple[Path, Array]  # a file, and its truth


class Row(NamedTuple):
    settings: dict[str, Any]
    files: Iterator[Pair]


def _read(path: Path) -> Array:
    return np.asarray(Image.open(path)) / 255


def _sample(name: str, truth: Array) -> Iterator[Pair]:
    yield SAMPLES / name, truth / 255


def _captured(data: Path, name: str) -> Iterator[Pair]:
    return ((shot, _read(truth)) for shot, truth in pairs(data, name))


def _simulated(data: Path, path: Path, noise: float = 0, scale: int = 1) -> Iterator[Pair]:
    """Each is written to `path` in turn, after Lanczos reduction and white noise."""
    for number, image in enumerate(protocols.images(data / "cbsd10")):
        clean = image[:SIDE, :SIDE]
        seen = Image.fromarray((255 * clean).round().astype(np.uint8))
        seen = seen.resize((SIDE // scale,) * 2, Image.Resampling.LANCZOS)
        noisy = protocols.noisy(np.asarray(seen) / 255, noise, number).clip(0, 1)
        Image.fromarray((255 * noisy).round().astype(np.uint8)).save(path, quality=80)
        yield path, clean


def rows(data: Path, folder: Path) -> dict[str, Row]:
    png, jpeg = folder / "input.png", folder / "input.jpg"
    deblur = {"task": "deblur", "kernel": "shake:19,3", "noise": 2, "tone_curve": "srgb"}
    denoise, sr = {"task": "denoise"}, {"task": "sr", "kernel": "auto"}
    return {
        "deblur shaken.jpg": Row(deblur, _sample("shaken.jpg", photographs.astronaut())),
        "denoise grainy.jpg": Row(denoise, _sample("grainy.jpg", photographs.coffee())),
        "denoise CC": Row(denoise, _captured(data, "cc")),
        "denoise PolyU": Row(denoise, _captured(data, "polyu")),
        "denoise white noise of 5": Row(denoise, _simulated(data, png, 5)),
        "denoise white noise of 25": Row(denoise, _simulated(data, png, 25)),
        "denoise white noise of 10, JPEG": Row(denoise, _simulated(data, jpeg, 10)),
        "denoise clean images": Row(denoise, _simulated(data, png)),
        "upscale small.png": Row(
            sr | {"scale": 3}, _sample("small.png", photographs.chelsea()[:, :450])
        ),
        "upscale Lanczos": Row(sr | {"scale": 2}, _simulated(data, png, scale=2)),
        "upscale Lanczos, JPEG": Row(sr | {"scale": 2}, _simulated(data, jpeg, scale=2)),
    }


def scores(row: Row, folder: Path, denoiser: ered_onnx.Denoiser) -> Iterator[list[float]]:
    """For each file, the dB of the input (enlarged bicubically), of `restore` and of the bundle."""
    session = Session(ered_onnx.bundle(folder / "bundle.onnx", **row.settings).path.read_bytes())
    for path, truth in row.files:
        ered_onnx.restore_file(path, folder / "result.png", denoiser=denoiser, **row.settings)
        before = Image.open(path).resize(truth.shape[1::-1], Image.Resampling.BICUBIC)
        bundled = session.run({"observation": _read(path).astype(np.float32)})
        rounded = (255 * bundled.clip(0, 1)).round() / 255
        images = (np.asarray(before) / 255, _read(folder / "result.png"), rounded)
        yield [min(ered_onnx.psnr(image, truth), 60) for image in images]


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--only", multiple=True, help="The rows whose name holds this.")
@click.option("--images", type=click.IntRange(1), default=5, show_default=True, help="In each row.")
def main(data: Path, only: tuple[str, ...], images: int) -> None:
    denoiser = ered_onnx.Denoiser(device="cpu")
    click.echo("| files | input | restore | bundle | largest loss |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, row in rows(data, Path(folder)).items():
            if not only or any(part in name for part in only):
                found = np.array(list(islice(scores(row, Path(folder), denoiser), images)))
                cells = (*found.mean(0), (found[:, 1] - found[:, 2]).max())
                click.echo(f"| {name} | {' | '.join(f'{cell:.2f}' for cell in cells)} |")


if __name__ == "__main__":
    main()
