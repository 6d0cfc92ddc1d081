"""Fit the schedule with which a denoiser of images deconvolves volumes, using FFDNet.

python scripts/training/fit_planes_schedule.py
"""

from itertools import islice

import numpy as np
from scipy.optimize import minimize

import ered_onnx
from ered_onnx._solvers import volume_schedule
from ered_onnx._types import Array
from toolkit.specimens import stacks, store_table

CASES, TRIALS = 8, 20


def table_of(numbers: Array) -> Array:
    """From the first and last log σ, the log weight, and σ's growth with signal and with energy."""
    first, last, weight, *growth = numbers
    table = np.zeros_like(volume_schedule.table("volume-net"))
    table[:, 0, 0], table[:, 0, 1:3] = np.linspace(first, last, len(table)), growth
    table[:, 1, :3] = weight, -0.8, 1.8
    return table


def main() -> None:
    cases = [stack for stack, _ in islice(stacks(5), CASES)]
    how = {"volume": True, "gain": 1, "offset": 0, "read_noise": 0}
    denoiser = ered_onnx.Denoiser("ffdnet-color", "cpu", threads=1)

    def loss(numbers: Array) -> float:
        store_table("planes", table_of(numbers))
        volume_schedule.table.cache_clear()
        scores = []
        for case in cases:
            given: dict = how | {"kernel": case.psf, "reference": case.truth}
            result = ered_onnx.restore(case.counts, "deblur", denoiser=denoiser, **given)
            scores.append(result.psnr or 0)
        print(numbers.round(2), f"{np.mean(scores):.3f} dB", flush=True)
        return -float(np.mean(scores))

    start = np.array([-0.3, -0.6, -4.0, 0.2, 0.0])
    options = {"maxiter": TRIALS, "rhobeg": 0.4}
    loss(minimize(loss, start, method="COBYLA", options=options).x)


if __name__ == "__main__":
    main()
