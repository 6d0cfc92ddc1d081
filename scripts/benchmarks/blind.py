"""Deblurring with no kernel: captured shake, sharp images, and the time of an estimate.

python scripts/benchmarks/blind.py --data DATA [levin] [given] [sharp] [1mp] [12mp]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from statistics import fmean

import numpy as np
import protocols
from scipy.io import loadmat

import ered_onnx
from ered_onnx._types import Array

BORDER, SHIFT = 20, 8


def aligned_psnr(result: Array, clean: Array) -> float:
    """The best over shifts in quarters of a pixel, since a kernel has no fixed centre."""
    inner = clean[BORDER:-BORDER, BORDER:-BORDER]

    def error(shift: tuple[float, ...]) -> float:
        moved = result
        for offset, side in zip(shift, inner.shape, strict=True):
            first, part = int(BORDER + offset), offset % 1
            moved = ((1 - part) * moved[first:][:side] + part * moved[first + 1 :][:side]).T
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
