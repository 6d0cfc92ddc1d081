"""How often a restoration with nothing given makes an everyday image worse.

python scripts/benchmarks/harm.py --data DATA --log harm.jsonl [deblur] [sr] [denoise]

Each finished case is appended to the log, and a later run goes on from there. Seed 0 is the one
that is reported, and takes its photographs from cbsd10. Other seeds are for tuning.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any

import cv2
import numpy as np
from PIL import Image

import ered_onnx
from ered_onnx._types import Array

sys.path.insert(0, str(Path(__file__).parents[1] / "training"))
from toolkit.everyday_cases import FIRST_LENS, UNSEEN, EverydayCase, draw_case

TASKS = ("deblur", "sr", "denoise")
LOSS, BORDER = 0.3, 8  # in dB, and in pixels
Row = dict[str, Any]


def score(image: Array, case: EverydayCase, shift: bool) -> float:
    """PSNR. With `shift`, at the best translation, since an estimated PSF has no fixed centre."""
    mask = cv2.erode(np.pad(case.scored, 1).astype("u1"), np.ones((2 * BORDER + 1,) * 2))
    mask, size = mask[1:-1, 1:-1], image.shape[1::-1]

    def error(offset: Array) -> float:
        moved = cv2.warpAffine(image, np.c_[np.eye(2), offset], size, flags=cv2.INTER_CUBIC)
        return cv2.norm(moved.reshape(case.truth.shape), case.truth, cv2.NORM_L2SQR, mask)

    best = np.zeros(2)
    for step in (2, 2, 1, 1, 0.5, 0.25) if shift else ():
        best = min(best + step * (np.indices((3, 3)).reshape(2, -1).T - 1), key=error)
    return -10 * np.log10(error(best) / mask.sum() / case.truth.shape[2] + 1e-10)


def _read(path: Path, case: EverydayCase, lanczos: bool = False) -> Array:
    image: Image.Image = Image.open(path)
    image = image.resize(case.truth.shape[1::-1], Image.Resampling.LANCZOS) if lanczos else image
    return np.asarray(image.convert("L" if case.truth.shape[2] == 1 else "RGB"), np.float32) / 255


def measure(task: str, case: EverydayCase, denoiser: ered_onnx.Denoiser) -> Row:
    """The PSNR of the input, of the result with nothing given, and with the true settings."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in" + case.suffix), Path(folder, "out.png")
        source.write_bytes(case.content)
        row: Row = {"input": score(_read(source, case, task == "sr"), case, task == "deblur")}
        for name, settings in {"known": case.known, "result": {}}.items():
            given: dict[str, Any] = settings
            (run,) = ered_onnx.restore_file(
                source, target, task, denoiser=denoiser, **given
            ).values()
            row[name] = score(_read(target, case), case, task == "deblur")
    return row | {"outcome": run.outcome, "notes": run.notes, "chosen": run.settings.tone_curve}


def _line(title: str, rows: list[Row]) -> str:
    gain, known = (fmean(row[name] - row["input"] for row in rows) for name in ("result", "known"))
    harmed = [row for row in rows if row["result"] < row["input"] - LOSS]
    warned = [row for row in rows if row["outcome"] != "restored"]
    silent = [row for row in harmed if row not in warned]
    shares = " | ".join(f"{len(part) / len(rows):.1%}" for part in (harmed, silent, warned))
    return f"| {title} | {len(rows)} | {gain:.2f} | {gain / known:.0%} | {shares} |"


def table(rows: list[Row], by: list[str]) -> str:
    lines = [
        f"| | cases | mean gain, dB | of the true settings' | lose {LOSS} dB | and unwarned "
        "| warned |",
        "|---" * 7 + "|",
    ]
    for task in dict.fromkeys(row["task"] for row in rows):
        own = [row for row in rows if row["task"] == task]
        lines.append(_line(task, own))
        for label in by:
            for value in sorted({row[label] for row in own}):
                lines.append(_line(f"{label}: {value}", [r for r in own if r[label] == value]))
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="|".join(TASKS), help="all, if none is named")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--log", type=Path, required=True, help="delete it to measure again")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=FIRST_LENS, help="of each task")
    parser.add_argument("--lenses", type=int, default=70, help="further cases for deblurring")
    parser.add_argument("--unseen", action="store_true", help=f"make every scene {UNSEEN}")
    parser.add_argument("--only", nargs="+", default=[], metavar="LABEL", help="as text or bars")
    labels = ("scene", "addition", "degradation", "curve")
    parser.add_argument("--by", nargs="+", default=[], choices=labels, help="rows for each kind")
    parser.add_argument("--threads", type=int, help="of the network")
    arguments = parser.parse_args()
    if unknown := set(arguments.tasks) - set(TASKS):
        parser.error(f"there is no task called {', '.join(sorted(unknown))}")
    folder = arguments.data / ("tuning" if arguments.seed else "cbsd10")
    if not (photographs := sorted(folder.glob("*.png"))):
        parser.error(f"{folder} holds no PNG images")
    arguments.log.touch()
    logged = map(json.loads, arguments.log.read_text().splitlines())
    done = {(row["task"], row["seed"], row["number"], row["scene"]): row for row in logged}
    denoiser, rows = ered_onnx.Denoiser(threads=arguments.threads), []
    for task in arguments.tasks or TASKS:
        lenses = range(FIRST_LENS, FIRST_LENS + arguments.lenses * (task == "deblur"))
        for number in sorted({*range(arguments.cases), *lenses}):
            case = draw_case(task, arguments.seed, number, photographs, arguments.unseen)
            if not set(arguments.only) <= set(case.labels.values()):
                continue
            key = {"task": task, "seed": arguments.seed, "number": number}
            if not (row := done.get((task, arguments.seed, number, case.labels["scene"]))):
                row = key | case.labels | measure(task, case, denoiser)
                with arguments.log.open("a") as log:
                    print(json.dumps(row), file=log)
            rows.append(row)
    print(table(rows, arguments.by))


if __name__ == "__main__":
    main()
