"""Measure the host's share of a restoration, in FFT round trips of the result.

python scripts/benchmarks/host.py

The default model's graph returns its input, so all that is timed is what a GPU would wait for.
Times are the processor's, on one core, and the least of several runs.
"""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

SAMPLE = Path(__file__).parents[2] / "samples" / "astronaut.png"
SHAPE = (1000, 1200, 3)  # of the result


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


@click.command(help=__doc__)
@click.option("--runs", type=click.IntRange(1), default=5, show_default=True)
@click.option("--kernel", default="gaussian:3", show_default=True, help="That of deblurring.")
@click.option("--noise", default=5.0, show_default=True)
def main(runs: int, kernel: str, noise: float) -> None:
    # Before the libraries start their threads.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import numpy as np
    from PIL import Image
    from scipy import fft

    import ered_onnx
    from ered_onnx._engine.contract import IMAGE
    from ered_onnx._engine.session import Session

    Session.run = lambda self, feeds: feeds[IMAGE]  # type: ignore[method-assign]
    sample = np.asarray(Image.open(SAMPLE), np.float32) / 255
    # Nothing reaches black or white, since clipped samples take another data step.
    image = 0.15 + 0.7 * np.tile(sample, (2, 3, 1))[: SHAPE[0], : SHAPE[1]]
    planes = np.ascontiguousarray(np.moveaxis(image, 2, 0))
    rows: dict[str, dict[str, Any]] = {
        "deblur, periodic": {"task": "deblur", "kernel": kernel, "boundary": "periodic"},
        "deblur, open borders": {"task": "deblur", "kernel": kernel, "tone_curve": "none"},
        "the same, choosing the tone curve": {"task": "deblur", "kernel": kernel},
        "the same, behind sRGB": {"task": "deblur", "kernel": kernel, "tone_curve": "srgb"},
        "super-resolution ×2, open borders": {"task": "sr", "scale": 2},
    }
    click.echo("| protocol | ms | ms a round trip | round trips |\n|---|---|---|---|")
    for name, settings in rows.items():
        observed = ered_onnx.degrade(image, noise=noise, **settings)
        # In turns, so that both meet the same load on the machine.
        work = (
            partial(ered_onnx.restore, observed, noise=noise, **settings),
            lambda: fft.irfft2(fft.rfft2(planes), SHAPE[:2]),
        )
        host, trip = np.min([[_seconds(part) for part in work] for _ in range(runs + 1)], 0)
        click.echo(f"| {name} | {1000 * host:.0f} | {1000 * trip:.1f} | {host / trip:.1f} |")


if __name__ == "__main__":
    main()
