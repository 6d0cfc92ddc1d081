"""Deblurring with no kernel: shake and defocus, captured and simulated, sharp images, and time.

python scripts/benchmarks/blind.py --data DATA [ROW...]
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from statistics import fmean

import cv2
import numpy as np
import protocols
from PIL import Image, ImageDraw, ImageFont
from scipy.io import loadmat
from scipy.signal import fftconvolve

import ered_onnx
from ered_onnx._types import Array

sys.path.insert(0, str(Path(__file__).parents[1] / "training"))
from toolkit.lenses import draw_aperture

BORDER, SHIFT = 20, 8
SHAKES = (11, 14, 18, 21)


def aligned_psnr(result: Array, clean: Array) -> float:
    """The best over shifts in quarters of a pixel, since a kernel has no fixed centre."""
    result, clean = np.atleast_3d(result, clean)
    inner = clean[BORDER:-BORDER, BORDER:-BORDER]

    def error(shift: tuple[float, ...]) -> float:
        moved = result
        for offset, side in zip(shift, inner.shape, strict=False):
            first, part = int(BORDER + offset), offset % 1
            moved = (1 - part) * moved[first:][:side] + part * moved[first + 1 :][:side]
            moved = moved.swapaxes(0, 1)
        return float(np.mean((moved - inner) ** 2))

    down, across = min(product(range(-SHIFT, SHIFT + 1), repeat=2), key=error)
    near = np.arange(-1, 1.1, 0.25)
    shifts = product((down + near).clip(-SHIFT, SHIFT), (across + near).clip(-SHIFT, SHIFT))
    return -10 * np.log10(min(map(error, shifts)))


def _summary(scores: list[float]) -> str:
    each = " ".join(f"{score:.1f}" for score in scores)
    return f"mean {fmean(scores):.2f} dB, least {min(scores):.2f} dB ({each})"


def levin(data: Path, given: bool) -> str:
    scores = []
    for path in sorted((data / "real" / "levin").glob("*.mat")):
        case = loadmat(path)
        kernel = case["f"][::-1, ::-1] if given else None
        result = ered_onnx.restore(case["y"].astype(np.float32), "deblur", kernel=kernel)
        scores.append(aligned_psnr(result.image, case["x"]))
    return _summary(scores)


def rigid_psnr(image: Array, sharp: Array) -> float:
    """Of 8-bit RGB in grey, without a border of 100, after the best rigid motion and gain."""
    image, sharp = (cv2.cvtColor(x / np.float32(255), cv2.COLOR_RGB2GRAY) for x in (image, sharp))
    inner = sharp[100:-100, 100:-100]
    left, top = cv2.minMaxLoc(cv2.matchTemplate(image, inner, cv2.TM_CCOEFF_NORMED))[3]
    motion: Array = np.array([[1, 0, left], [0, 1, top]], np.float32)
    until = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 1e-5)
    motion = cv2.findTransformECC(inner, image, motion, cv2.MOTION_EUCLIDEAN, until)[1]
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    moved = cv2.warpAffine(image, motion, inner.shape[::-1], flags=flags)
    return float(
        -10 * np.log10(np.mean((moved * (moved * inner).sum() / (moved**2).sum() - inner) ** 2))
    )


def kohler(data: Path) -> str:
    scores, changes = [], []
    for path in sorted((data / "real" / "kohler").glob("Blurry*.png")):
        sharp = np.asarray(Image.open(path.with_name(f"sharp{path.stem[6]}.jpg")))
        observed = np.asarray(Image.open(path))
        scores.append(rigid_psnr(ered_onnx.restore(observed, "deblur").image, sharp))
        changes.append(scores[-1] - rigid_psnr(observed, sharp))
    return f"{_summary(scores)}; change: {_summary(changes)}"


def affine_psnr(image: Array, sharp: Array) -> float:
    """Score 8-bit RGB in grey against a second shot, whose framing and lighting differ a little."""
    image, sharp = (cv2.cvtColor(x / np.float32(255), cv2.COLOR_RGB2GRAY) for x in (image, sharp))
    until = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-6)
    motion = cv2.findTransformECC(sharp, image, np.eye(2, 3, dtype="f4"), cv2.MOTION_AFFINE, until)
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    moved = cv2.warpAffine(image, motion[1], sharp.shape[::-1], None, flags, cv2.BORDER_REFLECT)
    error = moved - sharp - cv2.GaussianBlur(moved - sharp, (0, 0), 12)
    return float(-10 * np.log10(np.mean(error[24:-24, 24:-24] ** 2)))


def defocus(data: Path) -> str:
    found = []
    for name in ("building", "poster"):
        paths = (data / "real" / "defocus" / f"{name}{end}.png" for end in ("", "_sharp"))
        observed, sharp = (np.asarray(Image.open(path)) for path in paths)
        result = ered_onnx.restore(observed, "deblur").image
        before, after = (affine_psnr(x, sharp) for x in (observed, result))
        found.append(f"{name} from {before:.2f} to {after:.2f} dB")
    return "; ".join(found)


def lenses(data: Path, folder: str = "cbsd10") -> str:
    """Score the gain on photographs behind drawn lenses, with gamma 2.2 and noise 1.5."""
    gains, rng = [], np.random.default_rng(0)
    for radius, clean in zip(np.linspace(3, 8, 8), protocols.images(data / folder), strict=False):
        clean, kernel = clean[:320, :320], draw_aperture(rng)(radius)
        blurred = fftconvolve(clean**2.2, kernel[..., None], "same", (0, 1)).clip(0) ** (1 / 2.2)
        levels = 255 * blurred[12:-12, 12:-12] + rng.normal(0, 1.5, (296, 296, 3))
        observed = levels.clip(0, 255).round().astype(np.uint8)
        result = ered_onnx.restore(observed, "deblur").image
        before, after = (aligned_psnr(x / 255, clean[12:-12, 12:-12]) for x in (observed, result))
        gains.append(after - before)
    return _summary(gains)


def _page(size: int) -> Array:
    page, rng = Image.new("L", (340, 340), 240), np.random.default_rng(size)
    for top in range(0, 340, round(1.4 * size)):
        line = "".join(rng.choice(list("abcdeeefghiklmnooprsttuvwy     ABT019"), 80))
        ImageDraw.Draw(page).text((4, top), line, 20, ImageFont.load_default(size))
    return np.asarray(page) / np.float32(255)


def simulated(data: Path, kind: str) -> str:
    """Shakes in linear light with noise 2: of photographs, alone or with a surround, or of text."""
    scenes = [x[:320, :320] for x in protocols.images(data / "cbsd10")]
    scenes = [_page(size) for size in (12, 16, 22, 30)] if kind == "text" else scenes
    tall, wide, shade = {"bars": (40, 0, 0), "frame": (12, 12, 255)}.get(kind, (0, 0, 0))
    scores: dict[str, list[float]] = {"observed": [], "blind": [], "given the PSF": []}
    for seed, (clean, length) in enumerate(zip(scenes, SHAKES, strict=False)):
        kernel = f"shake:{length},{seed}"
        blurred = ered_onnx.degrade(clean, "deblur", kernel=kernel, noise=2, tone_curve="srgb")
        levels = (255 * blurred[12:-12, 12:-12]).clip(0, 255).round().astype(np.uint8)
        widths = [(tall, tall), (wide, wide), (0, 0)][: clean.ndim]
        observed = np.pad(levels, widths, constant_values=shade)
        results = [ered_onnx.restore(observed, "deblur", kernel=k).image for k in (None, kernel)]
        for found, image in zip(scores.values(), [observed, *results], strict=True):
            image = image[tall : tall + len(levels), wide : wide + levels.shape[1]] / 255
            found.append(aligned_psnr(image, clean[12:-12, 12:-12]))
    return "; ".join(f"{name}: {_summary(found)}" for name, found in scores.items())


def sharp(data: Path) -> str:
    scores, rng = [], np.random.default_rng(0)
    for clean in (*protocols.images(data / "cbsd10"), *protocols.images(data / "set12")):
        observed = (clean + rng.standard_normal(clean.shape) / 255).astype(np.float32)
        scores.append(ered_onnx.psnr(ered_onnx.restore(observed, "deblur").image, clean))
    return _summary(scores)


def timing(data: Path, height: int, width: int, clock: Callable[[], float]) -> str:
    """Of a mosaic of photographs behind a shake of 41 pixels."""
    cells = [x[:320, :320] for x in protocols.images(data / "cbsd10")]
    order = np.random.default_rng(0).integers(0, len(cells), (height // 320 + 1, width // 320 + 1))
    mosaic = np.vstack([np.hstack([cells[i] for i in row]) for row in order])[:height, :width]
    clean = (255 * mosaic).round().astype(np.uint8)
    observed = ered_onnx.degrade(clean, "deblur", kernel="shake:41,1", noise=2)
    began = clock()
    kernel = ered_onnx.estimate_kernel(observed)
    return f"{clock() - began:.1f} s for a kernel of {kernel.shape[1]}×{kernel.shape[0]}"


def main() -> None:
    rows: dict[str, tuple[str, Callable[[], str]]] = {
        "levin": ("captured shake, no kernel", lambda: levin(data, given=False)),
        "given": ("captured shake, given the kernel", lambda: levin(data, given=True)),
        "kohler": ("Köhler's captured shakes, no kernel", lambda: kohler(data)),
        "defocus": ("captured defocus, no kernel", lambda: defocus(data)),
        "lenses": ("gain behind simulated lenses of radius 3 to 8", lambda: lenses(data)),
        "photos": ("simulated shakes of photographs", lambda: simulated(data, "photos")),
        "bars": ("the same between black bars", lambda: simulated(data, "bars")),
        "frame": ("the same in a white frame", lambda: simulated(data, "frame")),
        "text": ("simulated shakes of text", lambda: simulated(data, "text")),
        "sharp": ("sharp images with noise 1, no kernel", lambda: sharp(data)),
        "1mp": ("estimating a kernel, 1 megapixel", lambda: timing(data, 1000, 1000, clock)),
        "12mp": ("estimating a kernel, 12 megapixels", lambda: timing(data, 3000, 4000, clock)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="|".join(rows), help="all, if none is named")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(rows):
        parser.error(f"there is no row called {', '.join(sorted(unknown))}")
    data, clock = arguments.data, time.process_time if arguments.cpu_time else time.perf_counter
    warnings.simplefilter("always", UserWarning)
    for name in arguments.rows or rows:
        title, measure = rows[name]
        print(f"{title}: {measure()}", flush=True)


if __name__ == "__main__":
    main()
