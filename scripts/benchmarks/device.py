"""Simulate a fast device, to see how many megapixels a second the host can feed it.

    python scripts/benchmarks/device.py --data DATA

The stand-in returns its input after 10 ms a megapixel, one call at a time. No GPU is used.
Nothing is clipped and there is no tone curve: benchmark_host.py has their cost.
"""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np
import tifffile
from size import mosaic

import ered_onnx
from ered_onnx._engine.contract import DENOISED, IMAGE
from ered_onnx._engine.session import Session
from ered_onnx._types import Array

SECONDS_A_PIXEL = 10e-3 / 1e6
PATCH = (600, 900)  # of a result, which repeats it
# How often, down and across. The quicker tasks get more, so that each run takes some seconds.
REPEATS = {"deblur": (4, 8), "sr": (4, 8), "denoise": (12, 8), "despeckle": (12, 8)}
PROBLEMS: dict[str, dict[str, Any]] = {
    "deblur": {"kernel": "line:17,30", "tone_curve": "none"},
    "sr": {"scale": 2},
    "denoise": {},
    "despeckle": {"sar": "amplitude"},
}


def write_observation(data: Path, task: str, path: Path) -> None:
    clean = 0.05 + 0.85 * mosaic(data, *PATCH)
    if task == "despeckle":
        seen = ered_onnx.degrade(
            1 + 999 * clean[..., 1], task, looks=4, correlation=0.5, sar="amplitude"
        )
        tifffile.imwrite(path, np.tile(seen.astype(np.uint16), REPEATS[task]))
    else:
        seen = ered_onnx.degrade(clean, task, noise=3, **PROBLEMS[task])
        tifffile.imwrite(
            path, np.tile((255 * seen.clip(0, 1)).round().astype("u1"), (*REPEATS[task], 1))
        )


def time_restoration(task: str, source: Path) -> tuple[float, float]:
    """The seconds from file to file, and those that the device was busy for."""
    device, waits, run = threading.Lock(), [], Session.run

    def stand_in(self: Session, feeds: Mapping[str, Array]) -> Array:
        if self.outputs[0].name != DENOISED:  # a graph is being prepared
            return run(self, feeds)
        image = feeds[IMAGE]
        waits.append(SECONDS_A_PIXEL * image[:, 0].size)
        with device:
            time.sleep(waits[-1])
        return image.copy()

    Session.run = stand_in  # type: ignore[method-assign]
    how: dict[str, Any] = PROBLEMS[task] | {"host_threads": len(os.sched_getaffinity(0))}
    target = source.with_name("result.tif")
    # This loads the code and the graphs, which for radar depend on the size.
    side = 1500 if task == "despeckle" else 256
    ered_onnx.restore_file(source, target, task, window=(0, 0, side, side), **how)
    waits.clear()
    began = time.perf_counter()
    ered_onnx.restore_file(source, target, task, **how)
    return time.perf_counter() - began, sum(waits)


def on_cores(count: int, task: str, source: Path) -> list[float]:
    """In a process that has only these cores from its start."""
    cores = sorted(os.sched_getaffinity(0))[:count]
    command = [sys.executable, __file__, "--data", str(source), "--measure", task]
    printed = subprocess.check_output(command, preexec_fn=lambda: os.sched_setaffinity(0, cores))
    return [float(word) for word in printed.split()]


def compare(data: Path, runs: int) -> None:
    click.echo("| task | one core | two cores | gain | cores to keep the device busy |")
    click.echo("|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "observation.tif")
        for task in PROBLEMS:
            write_observation(data, task, source)
            turns = [[on_cores(count, task, source) for count in (1, 2)] for _ in range(runs)]
            one, two = (statistics.median(turn[i][0] for turn in turns) for i in (0, 1))
            busy, size = turns[0][0][1], math.prod(PATCH + REPEATS[task]) / 1e6
            rates = f"{size / one:.1f} | {size / two:.1f} | {one / two:.2f}×"
            click.echo(f"| {task} | {rates} | {2 * two / busy:.0f} |")


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--runs", default=3, show_default=True)
@click.option("--measure", type=click.Choice(list(PROBLEMS)), hidden=True)
def main(data: Path, runs: int, measure: str | None) -> None:
    if measure:
        click.echo("{} {}".format(*time_restoration(measure, data)))
    else:
        compare(data, runs)


if __name__ == "__main__":
    main()
