"""The iterates of a despeckling: by a network for speckle, or by the Gamma likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ered_onnx._physics.problem import Problem
from ered_onnx._physics.samples import Samples
from ered_onnx._physics.speckle import LOG_GAIN, LogSpeckle, in_logs, log_bias, log_deviation
from ered_onnx._records.plan import Plan
from ered_onnx._solvers import schedule
from ered_onnx._solvers.equivariant import draws, running_mean
from ered_onnx._solvers.polish import polish
from ered_onnx._tasks.methods import Iterates, fitted_table, solver
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.radar.tile import out_of_range
from ered_onnx._types import Array
from ered_onnx.transforms import named


def _speckle_terms(logs: Array, plan: Plan, prior: Prior) -> Iterator[Array]:
    """Yield the network's estimate under each of the flips or rotations that are averaged."""
    decided = plan.decided
    assert decided.looks and decided.correlation and decided.transform
    transform, sigma = named(decided.transform), log_deviation(decided.looks)
    chosen = draws(transform, logs.shape, sigma, np.random.default_rng(decided.seed))
    down, across = decided.correlation
    for g in islice(chosen, decided.iterations):
        turned = transform.apply(np.zeros((2, 3), np.float32), g).shape == (3, 2)
        despeckle = partial(
            prior.despeckle,
            correlation=(across, down) if turned else (down, across),
            quantised=decided.int8_from[0] is not None,
        )
        yield transform.adjoint(despeckle(transform.apply(logs, g), sigma), g)


def _despeckled(logs: Array, plan: Plan, prior: Prior) -> Iterator[Array]:
    for mean in running_mean(_speckle_terms(logs, plan, prior)):
        yield mean
    if plan.decided.polished:
        base = out_of_range(logs)
        yield base + polish(
            mean - base, logs - base, plan.decided.looks or 1, in_logs(prior.denoise)
        )


def radar_iterates(logs: Array, plan: Plan, prior: Prior) -> Iterates:
    """Start despeckling log intensity whose median is near 0. The iterates are log reflectivity."""
    decided = plan.decided
    assert decided.looks and decided.correlation
    if prior.info.noise == "log-speckle":
        return logs, _despeckled(logs, plan, prior)
    stages = None
    if decided.scheduled:
        deviation = log_deviation(decided.looks)
        stages = schedule.stages(fitted_table(decided, prior), LOG_GAIN * deviation)
        stages = [replace(stage, sigma=stage.sigma / LOG_GAIN) for stage in stages]
        if any(decided.correlation) or len(stages) == 1:
            # To a denoiser for white noise, correlated noise looks like less than it is.
            sigma = deviation * (1 + sum(decided.correlation) / 2)
            stages = [replace(stage, sigma=sigma) for stage in stages]
    base = out_of_range(logs)
    samples = Samples(logs - base, LogSpeckle(decided.looks))
    unbiased = samples.observed - log_bias(decided.looks) if decided.method == "fast" else None
    problem = Problem(None, samples, guess=unbiased)
    iterates = solver(problem, in_logs(prior.denoise), plan, stages, decided.per_level / LOG_GAIN)[
        1
    ]
    return logs, (x + base for x in iterates)
