"""Compare bundles with `restore` on the CPU, in decibels and in seconds for one image.

python scripts/benchmarks/bundle.py --data DATA
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import click
import numpy as np
import protocols

import ered_onnx
from ered_onnx._engine.session import Session
from ered_onnx._types import Array

COLUMNS = ("restore", "restore, full precision", "bundle", "bundle, --winograd")
_RUN_TIME = ("kernel", "noise", "looks")

Runner = Callable[[protocols.Case], Array]


def rows(data: Path) -> dict[str, Iterator[protocols.Case]]:
    return {
        "deblur, periodic": protocols.deblurring(data, "periodic"),
        "deblur, open borders": protocols.deblurring(data, "open"),
        "super-resolution ×2": protocols.super_resolution(data),
        "despeckle, 1 look": protocols.despeckling(data, 1),
    }


def _restore(denoiser: ered_onnx.Denoiser, case: protocols.Case) -> Array:
    # A bundle estimates nothing, so `restore` may not either.
    known: dict[str, Any] = {"correlation": 0} if case.settings["task"] == "despeckle" else {}
    return ered_onnx.restore(case.observed, denoiser=denoiser, **case.settings | known).image


def _bundled(case: protocols.Case, winograd: bool) -> Runner:
    fixed = {name: value for name, value in case.settings.items() if name not in _RUN_TIME}
    with tempfile.TemporaryDirectory() as folder:
        written = ered_onnx.bundle(Path(folder, "bundle.onnx"), winograd=winograd, **fixed)
        session = Session(written.path.read_bytes())

    def run(case: protocols.Case) -> Array:
        given = case.settings | {"observation": case.observed}
        return session.run({n: np.array(given[n], np.float32, ndmin=1) for n in written.inputs})

    return run


def _cell(run: Runner, cases: list[protocols.Case]) -> str:
    run(replace(cases[0], observed=cases[0].observed[:48, :48]))  # sessions open at first use
    scores = []
    for case in cases:
        began = time.perf_counter()
        restored = run(case)
        seconds = time.perf_counter() - began
        peak = 255 if case.settings["task"] == "despeckle" else 1
        scores.append((ered_onnx.psnr(restored, case.clean, peak), seconds))
    return "{:.3f} dB, {:.2f} s".format(*np.mean(scores, 0))


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--only", multiple=True, help="The rows whose name holds this.")
@click.option("--images", type=click.IntRange(1), default=1, show_default=True, help="In each row.")
def main(data: Path, only: tuple[str, ...], images: int) -> None:
    denoisers = [ered_onnx.Denoiser(device="cpu", precision=p) for p in ("auto", "full")]
    click.echo(f"| protocol | {' | '.join(COLUMNS)} |\n|---|{'---|' * len(COLUMNS)}")
    for name, every in rows(data).items():
        if only and not any(part in name for part in only):
            continue
        cases = list(islice(every, images))
        runners: list[Runner] = [partial(_restore, denoiser) for denoiser in denoisers]
        runners += [_bundled(cases[0], winograd) for winograd in (False, True)]
        click.echo(f"| {name} | {' | '.join(_cell(run, cases) for run in runners)} |")


if __name__ == "__main__":
    main()
