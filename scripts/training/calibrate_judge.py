"""Print what the judge's answers mean, for setting the thresholds in ered_onnx/_psf.

python scripts/training/calibrate_judge.py --cache FOLDER

The folder is that of train_judge.py, and only the scenes that it held out are read. Each table
sorts trials by one answer, and gives what was true of them.
"""

import argparse
from itertools import pairwise
from pathlib import Path

import numpy as np

from ered_onnx._engine.catalogue import shipped_file
from ered_onnx._engine.session import Session
from ered_onnx._psf.judge import MODEL
from ered_onnx._types import Array
from toolkit.judged_cases import HELD_OUT, IN_FOCUS, LEVELS


def _table(title: str, answer: Array, cuts: list[float], truths: dict[str, Array]) -> None:
    print(f"\n| {title} | count | {' | '.join(truths)} |\n{'|---' * (len(truths) + 2)}|")
    for low, high in pairwise([-np.inf, *cuts, np.inf]):
        if (own := (answer >= low) & (answer < high)).any():
            means = (f"{np.broadcast_to(x, own.shape)[own].mean():.3f}" for x in truths.values())
            print(f"| {low:g} to {high:g} | {own.sum()} | {' | '.join(means)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, required=True)
    files = sorted(parser.parse_args().cache.glob("*.npz"))
    parts = [{name: x[::HELD_OUT].copy() for name, x in np.load(f).items()} for f in files]
    held = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    session, judged = Session(shipped_file(MODEL), threads=1), held["judged"][:, None].repeat(4, 1)
    answers = [
        session.run_all({"planes": planes / np.float32(LEVELS), "judged": mask, "numbers": numbers})
        for planes, mask, numbers in zip(held["planes"], judged, held["numbers"], strict=True)
    ]
    whole, patches = (np.moveaxis(np.array(x), -1, 0) for x in zip(*answers, strict=True))
    before, best, radius, _ = np.split(held["scene"], 4, 1)
    gain, possible = (
        10 * np.log10((before * judged).sum((2, 3)) / (x * judged).sum((2, 3)))
        for x in (held["after"], best)
    )
    curved, lens, shaken = np.split(held["kind"], 3, 1)
    useful = np.where(gain > 2, 1, np.nan)
    _table("log odds of a gain", whole[1], [0, 1.2, 2, 3], {"dB": gain, "harmed": gain < -0.3})
    _table("log odds of a curve", whole[2] * useful, [-3, -1, 0.5, 2], {"curved": curved})
    _table("log odds of a lens", whole[5], [-2.5, 0, 2.5], {"lens": lens, "shake": shaken})
    _table("shortfall", 3 * whole[4] * useful, [0.5, 1, 1.5, 2.5], {"dB": possible - gain})
    local = 10 * np.log10(before / held["after"])
    _table("a patch's gain", 3 * patches[0], [-2, 0, 0.8, 2], {"dB": local, "harmed": local < -1})
    sharp = 1 / (1 + np.exp(-patches[3]))
    _table("a patch's odds of focus", sharp, [0.3, 0.6, 0.9], {"in focus": radius < IN_FOCUS})


if __name__ == "__main__":
    main()
