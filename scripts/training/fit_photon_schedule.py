"""Fit what photon noise changes in the schedule of deblurring, on drawn cells and photographs.

A coordinate search raises the gain over Richardson-Lucy at its best step, and counts a loss twice.
With --denoising it scores a grid of the two numbers of `_solvers/two_scales.py` instead.
"""

import argparse
from itertools import cycle, product
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

import ered_onnx
from ered_onnx._physics.stabiliser import Anscombe
from ered_onnx._solvers import schedule
from ered_onnx._solvers.two_scales import at_two_scales
from ered_onnx._types import Array
from toolkit.drawn_scenes import draw_cells
from toolkit.photon_cases import PhotonCase

SIDE = 112
# The steps, the row and the feature of the entries that move together. The rows are σ, weight,
# smoothness, chroma and memory. Feature 1 is the noise level.
EVERY = [0, 1, 2]
MOVES: list[list[tuple[list[int], int, int, float]]] = [
    *([(EVERY, 0, x, 1.0), (EVERY, 1, x, -1.0), (EVERY, 2, x, -1.0)] for x in (0, 1)),
    *([([step], 1, 0, 1.0), ([step], 2, 0, 1.0)] for step in EVERY),
    *([([step], 0, 0, 0.6)] for step in EVERY),
    [(EVERY, 0, 1, 0.6)],
    [(EVERY, 1, 1, 1), (EVERY, 2, 1, 1)],
    [([1, 2], 4, 0, 0.6)],
]


def draw_cases(folder: Path, count: int) -> list[PhotonCase]:
    rng, photographs, cases = np.random.default_rng(0), sorted(folder.glob("*.png")), []
    for number in range(count):
        if number % 2:
            grey = np.asarray(Image.open(photographs[number // 2]).convert("L")) / 255
            scene = grey[100 : 100 + SIDE, 100 : 100 + SIDE] ** 2.2
        else:
            cells = draw_cells(2 * SIDE, rng).mean(2)[:SIDE, :SIDE].astype(float)
            scene = cv2.GaussianBlur(cells, (0, 0), rng.uniform(0.3, 1.2))
        cases.append(PhotonCase.of(scene, (30, 300, 3000)[number % 3], rng.uniform(1.2, 2.2), rng))
    return cases


def score_two_scales(cases: list[PhotonCase], denoiser: ered_onnx.Denoiser) -> None:
    """The scenes are blurred, as finely sampled ones are, and have 8 to 80 photons at the peak."""
    rng, pairs = np.random.default_rng(0), []
    for case, photons in zip(cases, cycle((8, 25, 80))):
        scene = cv2.filter2D(case.clean - case.offset, -1, case.kernel)
        scene *= photons / scene.max()
        pairs.append((scene, rng.poisson(scene.clip(0)).astype(np.float32)))
    for weight, told in [(0, 1), *product((0.35, 0.5, 0.65), (0.92, 0.96, 1))]:
        denoise, errors = at_two_scales(denoiser, weight, told), []
        for scene, counts in pairs:
            curve = Anscombe.of(1, 0, 1.5 * counts.max())
            result = curve.mean_light(denoise(curve.encode(counts), curve.level))
            errors.append(np.mean((result - scene) ** 2) / scene.max() ** 2)
        print(f"weight {weight}, told {told}: {-10 * np.log10(errors).mean():.2f} dB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("-o", "--output", type=Path, default="photon_schedule.json")
    parser.add_argument("--denoising", action="store_true")
    arguments = parser.parse_args()
    cases, denoiser = draw_cases(arguments.data / "tuning", 18), ered_onnx.Denoiser(threads=1)
    if arguments.denoising:
        score_two_scales(cases, denoiser)
        return
    rivals, change = np.array([case.richardson_lucy() for case in cases]), schedule.photon_change()

    def score(tried: Array) -> float:
        change[...], scores = tried, []
        for case in cases:
            given = {x: getattr(case, x) for x in ("kernel", "gain", "offset", "read_noise")}
            result = ered_onnx.restore(case.observed, "deblur", denoiser=denoiser, **given)
            scores.append(case.decibels(result.image))
        gains = scores - rivals
        return float(np.mean(gains + np.minimum(gains, 0)))

    best = np.zeros_like(change)
    highest = score(best)
    for size in (0.4, 0.25):
        for move in MOVES:
            direction = np.zeros_like(best)
            for steps, row, feature, share in move:
                direction[steps, row, feature] = size * share
            for sign in (1, -1):
                before = highest
                while (found := score(best + sign * direction)) > highest + 0.003:
                    best, highest = best + sign * direction, found
                if highest > before:
                    break
            print(f"{highest:+.3f} dB", flush=True)
    arguments.output.write_text(schedule.Schedule({"change": best}).to_json())


if __name__ == "__main__":
    main()
