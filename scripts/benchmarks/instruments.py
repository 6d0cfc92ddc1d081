"""Microscopes, telescopes and thermal cameras, with nothing given but the task and the PSF."""

import argparse
import math
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

import ered_onnx
from ered_onnx._measures.noise_curve import estimate_noise_curve
from ered_onnx._measures.sample import draw_sample
from ered_onnx._physics.sensor import add_camera_noise
from ered_onnx._types import Array

sys.path.insert(0, str(Path(__file__).parents[1] / "training"))
from toolkit.photon_cases import PhotonCase


def read(path: Path) -> Array:
    if path.suffix == ".fits":
        from astropy.io import fits

        return np.array(fits.getdata(path), np.float32)
    return tifffile.imread(path) if path.suffix == ".tif" else np.asarray(Image.open(path))


def decibels(image: Array, clean: Array, peak: float) -> float:
    return 10 * math.log10(peak**2 / np.mean((image.astype(float) - clean) ** 2))


def microscopy(data: Path) -> None:
    """The two images of a W2S pair are scaled differently, so a gain and an offset are fitted."""
    for kind in ("w2s", "confocal"):
        rows = []
        for path in sorted((data / "real/microscopy").glob(f"{kind}*noisy.png")):
            noisy, clean = read(path), read(path.with_name(path.name.replace("noisy", "mean")))
            pair = [noisy, ered_onnx.restore(noisy, "denoise").image]
            kept = pair[1].mean() / noisy.mean()
            if kind == "w2s":
                pair = [np.polyval(np.polyfit(x.ravel(), clean.ravel(), 1), x) for x in pair]
            rows.append([*(decibels(x, clean, 255) for x in pair), 100 * kept])
        print("{}: {:.2f} to {:.2f} dB, {:.1f}% of the light".format(kind, *np.mean(rows, 0)))


def deconvolution(data: Path) -> None:
    names = ["confocal_BPAE_G", "confocal_BPAE_B", "w2s_014_2", "w2s_044_1"]
    rng, gains = np.random.default_rng(0), []
    for name in names:
        scene = read(data / f"real/microscopy/{name}_mean.png")[100:356, 100:356].astype(float)
        for photons in (30, 300, 3000):
            case = PhotonCase.of(scene, photons, 1.6, rng)
            result = ered_onnx.restore(case.observed, "deblur", kernel=case.kernel).image
            scores = case.decibels(case.observed), case.richardson_lucy(), case.decibels(result)
            gains.append(scores[2] - scores[1])
            print(name, photons, "observed {:.2f}, RL {:.2f}, restored {:.2f}".format(*scores))
    print(f"over Richardson-Lucy: mean {np.mean(gains):+.2f}, least {min(gains):+.2f} dB")


def _stars(observed: Array, result: Array) -> str:
    """A star is a peak above three times the noise, and is kept if half of it remains."""
    before, after = (
        ndimage.gaussian_filter(x, 1.2) - ndimage.median_filter(x, 11) for x in (observed, result)
    )
    noise = float(np.median(abs(np.diff(observed)))) / 0.6745 / math.sqrt(2)
    stars = (before == ndimage.maximum_filter(before, 5)) & (before > 3 * noise)
    # Fluxes are of bright stars with none brighter nearby, in a Gaussian aperture.
    lone = (before == ndimage.maximum_filter(before, 25)) & (before > 20 * noise)
    seen, found = (
        ndimage.gaussian_filter(x - np.median(observed), 6)[lone] for x in (observed, result)
    )
    return (
        f"{(after > before / 2)[stars].sum()} of {stars.sum()} stars, "
        f"{result.sum() / observed.sum():.2%} of the flux, "
        f"a star's off by at most {abs(found / seen - 1).max():.1%}"
    )


def stars(data: Path) -> None:
    fields = {
        "instruments/stars.tif": 1.6,
        "real/sky/sdss_r.fits": 0.48,
        "real/sky/spitzer.fits": 0.6,
    }
    for name, width in fields.items():
        observed = read(data / name)
        for task, kernel in (
            ("denoise", None),
            ("deblur", f"gaussian:{width}"),
            ("deblur", None),
            ("sr", None),
        ):
            result = ered_onnx.restore(observed, task, kernel=kernel).image.astype(float)
            rows, cols = observed.shape
            result = result.reshape(rows, len(result) // rows, cols, -1).mean((1, 3))
            print(name, task, kernel or "", _stars(observed.astype(float), result))


def ranges(data: Path) -> None:
    def gamma(x: Array) -> Array:
        return x.clip(0, 1) ** (1 / 2.2)

    rows: list[tuple[str, str, dict[str, Any], Callable[[Array], Array], float]] = [
        ("thermal.tif", "denoise", {}, lambda x: x[70:], 300),
        ("thermal_blurred.tif", "deblur", {"kernel": "gaussian:1"}, lambda x: x[70:], 300),
        ("cloud.tif", "sr", {}, lambda x: x[50:], 1000),
        ("hdr.tif", "denoise", {}, gamma, 1),
        ("stains.png", "denoise", {}, lambda x: x[..., 0], 255),
        ("stains.png", "denoise", {}, lambda x: x[..., 1], 255),
        ("no_blue.png", "denoise", {}, lambda x: x[..., 0], 255),
        ("no_blue.png", "denoise", {}, lambda x: x[..., 1], 255),
        ("small_type.png", "denoise", {}, lambda x: x, 255),
        ("mosaic.tif", "denoise", {}, lambda x: x, 12_000),
    ]
    for name, task, given, scored, peak in rows:
        path = data / "instruments" / name
        clean = read(path.with_stem(path.stem.removesuffix("_blurred") + "_truth"))
        result = ered_onnx.restore(read(path), task, **given).image
        print(f"{name} {task}: {decibels(scored(result), scored(clean), peak):.2f} dB")


def kinds(data: Path) -> None:
    """How many grey photographs of `tuning` are taken to have photon noise."""
    rng = np.random.default_rng(0)
    scenes = [read(path)[..., 1] / 255 for path in sorted((data / "tuning").glob("*.png"))]

    def stored(x: Array) -> Array:
        return (255 * x.clip(0, 1)).round() / 255

    cases = {"camera noise": [stored(add_camera_noise(x, 6, rng)) for x in scenes]}
    for level in (0, 3, 10, 25, 50):
        cases[f"white noise {level}"] = [stored(rng.normal(x, level / 255)) for x in scenes]
    for photons in (2, 30, 300, 3000):
        cases[f"{photons} photons"] = [rng.poisson(photons * x) / photons for x in scenes]
    for name, images in cases.items():
        curves = (estimate_noise_curve(draw_sample(x.astype(np.float32)).patches) for x in images)
        print(f"{name}: {sum(bool(x and x.grows) for x in curves)} of {len(images)}")


def cost(data: Path) -> None:
    """The least of three runs on a megapixel, and the peak of NumPy's memory."""
    scene = np.tile(read(data / "real/microscopy/confocal_BPAE_G_mean.png") / 255, (2, 2))
    for task, kernel in (("denoise", None), ("deblur", "gaussian:1.6"), ("sr", "gaussian:1.6")):
        for name, setting, number in (("white", "noise", 10), ("photon", "gain", 0.01)):
            given: dict[str, Any] = {"kernel": kernel, setting: number}
            observed, seconds = ered_onnx.degrade(scene.astype(np.float32), task, **given), []
            for _ in range(3):
                began = time.perf_counter()
                ered_onnx.restore(observed, task, kernel=kernel)
                seconds.append(time.perf_counter() - began)
            tracemalloc.start()
            ered_onnx.restore(observed, task, kernel=kernel)
            print(
                task, name, f"{min(seconds):.2f} s, {tracemalloc.get_traced_memory()[1] >> 20} MiB"
            )
            tracemalloc.stop()


def main() -> None:
    sections = {x.__name__: x for x in (microscopy, deconvolution, stars, ranges, kinds, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    arguments = parser.parse_args()
    for name in arguments.only:
        sections[name](arguments.data)


if __name__ == "__main__":
    main()
