"""Denoising, with nothing given, of noise that is not white, and what that does to clean textures.

python scripts/benchmarks/noise_spectra.py --data DATA [--bm3d PYTHON] [--only files families harm]

PYTHON is an interpreter that has the package bm3d, which is for non-commercial use and is no
dependency. It needs NumPy before 2.4, and is given the true spectrum.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import cv2
import imageio.v3 as iio
import numpy as np
from scipy import ndimage
from skimage import data as samples
from skimage.transform import iradon

import ered_onnx
from ered_onnx._types import Array

sys.path.insert(0, str(Path(__file__).parents[1] / "training"))
from toolkit import drawn_scenes, textures

Random = np.random.Generator
FILES = (
    "ct_slice.tif drizzled_stack.tif ultrasound.png scan_lines.tif row_noise.tif halftone.png "
    "impulses.png"
)
SIDE, LOSS = 192, 0.3
_BM3D = """import sys, bm3d, numpy
stored = numpy.load(sys.argv[1])
numpy.save(sys.argv[2], bm3d.bm3d(stored["noisy"], stored["spectrum"]))"""


def _white(rng: Random) -> Array:
    return rng.standard_normal((SIDE, SIDE))


def _wave(rng: Random) -> Array:
    down, across = rng.uniform(0.05, 0.3, 2)
    return np.sin(2 * np.pi * np.add.outer(down * np.arange(SIDE), across * np.arange(SIDE)))


def _pink(rng: Random) -> Array:
    radius = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE)) + 0.01
    return np.fft.irfft2(np.fft.rfft2(_white(rng)) / radius**0.5)


def _projected(rng: Random) -> Array:
    return np.asarray(
        iradon(rng.standard_normal((2 * SIDE, 120)), None, SIDE, "hann", circle=False)
    )


#: None of these is drawn by the code that drew the estimator's training cases.
FAMILIES: dict[str, Callable[[Random], Array]] = {
    "blurred": lambda rng: ndimage.gaussian_filter(_white(rng), rng.uniform(0.7, 1.5)),
    "enlarged by splines": lambda rng: ndimage.zoom(_white(rng)[:120, :120], SIDE / 120),
    "median-filtered": lambda rng: ndimage.median_filter(_white(rng), 3),
    "smeared diagonally": lambda rng: ndimage.convolve(
        _white(rng), np.eye(int(rng.integers(3, 8)))
    ),
    "back-projected": _projected,
    "pink": _pink,
    "hum": lambda rng: _wave(rng) + 0.2 * _white(rng),
    "column stripes": lambda rng: _white(rng)[0] + 0.5 * _white(rng),
    "bands": lambda rng: ndimage.gaussian_filter1d(_white(rng)[:, :1], 1.5, 0) + 0.1 * _white(rng),
}


def gain(noisy: Array, result: Array, truth: Array, scored: Array | bool = True) -> float:
    """Return by how many dB the result is nearer the truth than the input was."""
    before, after = (np.mean((x - truth.astype(float)) ** 2, where=scored) for x in (noisy, result))
    return float(10 * np.log10((before + 1e-12) / (after + 1e-12)))


def by_bm3d(python: Path | None, noisy: Array, truth: Array, scored: Array | bool = True) -> float:
    """Return the gain of BM3D, given the smoothed periodogram of the true noise."""
    if python is None:
        return np.nan
    span, error = float(np.ptp(truth)), (noisy - truth.astype(float)) * scored
    spectrum = ndimage.gaussian_filter(abs(np.fft.fft2(error / span)) ** 2, 2, mode="wrap")
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder, "in.npz"), Path(folder, "out.npy")
        np.savez(given, noisy=noisy / span, spectrum=spectrum / np.mean(scored))
        subprocess.run([python, "-c", _BM3D, given, made], check=True)
        return gain(noisy, span * np.load(made), truth, scored)


def files(data: Path, denoiser: ered_onnx.Denoiser, python: Path | None) -> None:
    """Score each file where it is valid, and 3 pixels from the edge of that."""
    print("| gain, dB | with nothing given | BM3D |\n|---|---|---|")
    for name in FILES.split():
        path = data / "traits" / name
        noisy, truth = iio.imread(path), iio.imread(path.with_stem(path.stem + "_truth"))
        valid = truth > {"ct_slice.tif": -900, "drizzled_stack.tif": 0}.get(name, -np.inf)
        scored = ndimage.binary_erosion(valid, iterations=3)
        with tempfile.TemporaryDirectory() as folder:
            ered_onnx.restore_file(path, Path(folder, name), "denoise", denoiser=denoiser)
            ours = gain(noisy, iio.imread(Path(folder, name)), truth, scored)
        print(
            f"| `{name}` | {ours:.1f} | {by_bm3d(python, noisy, truth, scored):.1f} |", flush=True
        )


def _crop(image: Array, rng: Random) -> Array:
    top, left = (rng.integers(max(side - SIDE, 0) + 1) for side in image.shape[:2])
    return image[top : top + SIDE, left : left + SIDE]


def _scenes(data: Path, rng: Random) -> Iterator[Array]:
    """Yield a photograph, cells, a photograph, a sky, a photograph and a phantom, over and over."""
    paths = sorted((data / "set12").glob("*.png"))
    phantom = cv2.resize(0.2 + 0.7 * samples.shepp_logan_phantom(), (SIDE, SIDE), interpolation=3)
    while True:
        for kind in ("cells", "stars", None):
            yield _crop(iio.imread(paths[rng.integers(len(paths))], mode="L") / 255, rng)
            yield drawn_scenes.KINDS[kind](SIDE, rng)[..., 1].clip(0, 1) if kind else phantom


def _denoised(image: Array, denoiser: ered_onnx.Denoiser) -> Array:
    return ered_onnx.restore(np.float32(image), "denoise", denoiser=denoiser).image


def families(data: Path, denoiser: ered_onnx.Denoiser, python: Path | None) -> None:
    """Score six scenes with each family's noise, of level 4 to 25. BM3D takes the first two."""
    print("| gain, dB | mean | least | the first two | BM3D on those |\n|---|---|---|---|---|")
    for number, (name, draw) in enumerate(FAMILIES.items()):
        rng, ours, theirs = np.random.default_rng(number), [], []
        for case, clean in zip(range(6), _scenes(data, rng), strict=False):
            noise = draw(rng)
            noisy = clean + drawn_scenes.log_uniform(4, 25, rng) / 255 * noise / noise.std()
            ours.append(gain(noisy, _denoised(noisy, denoiser), clean))
            theirs += [by_bm3d(python, noisy, clean)] if case < 2 else []
        cells = np.mean(ours), min(ours), np.mean(ours[:2]), np.mean(theirs)
        print(f"| {name} | {' | '.join(f'{x:z.1f}' for x in cells)} |", flush=True)


def harm(data: Path, denoiser: ered_onnx.Denoiser, python: Path | None) -> None:
    """Count the textures that denoising makes worse. They have white noise of 2 to 6, or none.

    One with no noise counts as harmed if it ends under 38 dB.
    """
    rng = np.random.default_rng(1000)
    named = {name: getattr(samples, name)() / 255 for name in ("grass", "gravel", "brick")}
    named |= {x.stem: iio.imread(x) / 255 for x in sorted((data / "cbsd10").glob("*.png"))}
    cases = [(name, _crop(image, rng)) for name, image in named.items() for _ in range(2)]
    cases += [(name, x.mean(2)) for name, x in cases if x.ndim == 3]
    for name in ("grass", "gravel", "brick"):
        zooms = (
            cv2.resize(named[name], None, fx=x, fy=x, interpolation=3) for x in (0.4, 0.6, 0.8)
        )
        cases += [(name, _crop(image, rng)) for image in zooms]
    cases += [(draw.__name__, draw(SIDE, rng)) for draw in textures.TEXTURES for _ in range(4)]
    harmed = []
    for name, clean in cases:
        clean = np.rint(255 * clean) / 255
        noisy = clean + rng.uniform(2, 6) / 255 * rng.standard_normal(clean.shape)
        if (change := gain(noisy, _denoised(noisy, denoiser), clean)) < -LOSS:
            harmed.append(f"{name} with noise: {change:.1f} dB")
        if (kept := ered_onnx.psnr(_denoised(clean, denoiser), clean)) < 38:
            harmed.append(f"{name} with none: ends at {kept:.1f} dB")
    print(f"{len(harmed)} of {2 * len(cases)} textures are harmed", *harmed, sep="\n")


def main() -> None:
    sections = {x.__name__: x for x in (files, families, harm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--bm3d", type=Path, metavar="PYTHON")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    denoiser = ered_onnx.Denoiser(threads=arguments.threads)
    for name in arguments.only:
        sections[name](arguments.data, denoiser, arguments.bm3d)


if __name__ == "__main__":
    main()
