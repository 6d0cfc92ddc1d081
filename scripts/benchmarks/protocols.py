"""The test problems of the benchmarks. They are built with SciPy, and not with our operators."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ered_onnx._files.kernels.loading import read_kernels
from ered_onnx._types import Array


@dataclass(frozen=True)
class Case:
    clean: Array
    observed: Array
    settings: dict[str, Any]


Cases = Iterator[Case]


def images(folder: Path) -> Iterator[Array]:
    for path in sorted(folder.glob("*.png")):
        yield np.asarray(Image.open(path), np.float64) / 255


def deblurring_kernels(data: Path) -> list[Array]:
    """Levin's eight, a 9×9 box, and a 25×25 Gaussian of width 1.6."""
    profile = np.exp(-0.5 * (np.arange(-12, 13) / 1.6) ** 2)
    found = read_kernels(data / "kernels" / "Levin09.mat")
    return [k / k.sum() for k in (*found, np.ones((9, 9)), np.outer(profile, profile))]


def sr_kernels(data: Path) -> list[Array]:
    return read_kernels(data / "kernels" / "kernels_12.mat")[:8]


def blurred(image: Array, kernel: Array) -> Array:
    from scipy.ndimage import convolve

    return convolve(image, kernel.reshape(kernel.shape + (1,) * (image.ndim - 2)), mode="wrap")


def noisy(image: Array, noise: float, seed: int) -> Array:
    draw = np.random.default_rng(seed).standard_normal(image.shape)
    return (image + noise / 255 * draw).astype(np.float32)


def deblurring(data: Path, boundary: str, folder: str = "cbsd10", noise: float = 5) -> Cases:
    pairs = zip(images(data / folder), deblurring_kernels(data), strict=False)
    for number, (clean, kernel) in enumerate(pairs):
        seen = blurred(clean, kernel)
        if boundary == "open":
            frame = tuple(slice(side // 2, -(side // 2)) for side in kernel.shape)
            clean, seen = clean[frame], seen[frame]
        settings = {"task": "deblur", "kernel": kernel, "noise": noise, "boundary": boundary}
        yield Case(clean, noisy(seen, noise, number), settings)


def encoded(light: Array) -> Array:
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light.clip(0) ** (1 / 2.4) - 0.055)


def decoded(stored: Array) -> Array:
    return np.where(stored <= 0.04045, stored / 12.92, ((stored + 0.055) / 1.055) ** 2.4)


def photographing(data: Path, linear: bool, gain: float = 1, lamps: int = 0) -> Cases:
    """8-bit observations, given only their kernel. `gain` multiplies the stored values."""
    from scipy.io import loadmat
    from scipy.signal import fftconvolve

    for number, image in enumerate(list(images(data / "cbsd10"))[1:9]):
        kernel = loadmat(data / "real" / "levin" / f"im05_flit{number + 1:02}.mat")["f"]
        rng, scene = np.random.default_rng(number), gain * image[:300, :300]
        scene = decoded(scene) if linear else scene
        for row, col in rng.integers(20, 280, (lamps, 2)):
            scene[row : row + 3, col : col + 3] = 30
        seen = fftconvolve(scene, kernel[..., None] / kernel.sum(), "valid", (0, 1))
        scene, seen = (encoded(x) if linear else x for x in (scene, seen))
        observed = (255 * seen + 2 * rng.standard_normal(seen.shape)).clip(0, 255).round()
        frame = tuple(slice(side // 2, -(side // 2)) for side in kernel.shape)
        settings = {"task": "deblur", "kernel": kernel}
        yield Case(scene[frame].clip(0, 1), (observed / 255).astype(np.float32), settings)


def super_resolution(data: Path, folder: str = "cbsd10") -> Cases:
    kernels = sr_kernels(data)
    for number, image in zip(range(10), images(data / folder), strict=False):
        clean = image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2]
        kernel = kernels[number % 8]
        settings = {"task": "sr", "kernel": kernel, "noise": 1, "scale": 2, "boundary": "periodic"}
        yield Case(clean, noisy(blurred(clean, kernel)[::2, ::2], 1, number), settings)


def despeckling(data: Path, looks: int, width: float = 0, scene: str = "lelystad") -> Cases:
    """Amplitudes. Correlated speckle, from a filter of this `width`, comes without its looks."""
    from scipy.ndimage import gaussian_filter

    amplitude = np.asarray(Image.open(data / "sar" / f"{scene}.png").convert("L"), np.float64)
    columns = (256, 1024, 1792, 2560) if scene == "lelystad" else (32, 272, 512)
    corners = [(row, column) for row in (128, 640) for column in columns]
    for number, (row, column) in enumerate(corners):
        clean = np.maximum(amplitude[row : row + 256, column : column + 256], 1)
        rng = np.random.default_rng(number)
        if width:
            fields = rng.standard_normal((2 * looks, *clean.shape))
            speckle = (gaussian_filter(fields, (0, width, width), mode="wrap") ** 2).sum(0)
            speckle /= speckle.mean()
        else:
            speckle = rng.gamma(looks, 1 / looks, clean.shape)
        settings = {"task": "despeckle", "sar": "amplitude", "looks": None if width else looks}
        yield Case(clean, (clean * np.sqrt(speckle)).astype(np.float32), settings)
