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
    """The network's estimate under each of the flips or rotations that are averaged."""
    settings = plan.settings
    assert settings.looks and settings.transform
    transform, sigma = named(settings.transform), log_deviation(settings.looks)
    chosen = draws(transform, logs.shape, sigma, np.random.default_rng(settings.seed))
    for g in islice(chosen, settings.iterations):
        turned = transform.apply(np.zeros((2, 3), np.float32), g).shape == (3, 2)
        despeckle = partial(
            prior.despeckle,
            correlation=settings.correlation[:: -1 if turned else 1],
            quantised=plan.quantised,
        )
        yield transform.adjoint(despeckle(transform.apply(logs, g), sigma), g)


def _despeckled(logs: Array, plan: Plan, prior: Prior) -> Iterator[Array]:
    for mean in running_mean(_speckle_terms(logs, plan, prior)):
        yield mean
    if plan.polished:
        base = out_of_range(logs)
        yield base + polish(
            mean - base, logs - base, plan.settings.looks or 1, in_logs(prior.denoise)
        )


def radar_iterates(logs: Array, plan: Plan, prior: Prior) -> Iterates:
    """From log intensity, whose median is near 0, to log reflectivity."""
    settings = plan.settings
    assert settings.looks
    if prior.info.noise == "log-speckle":
        return logs, _despeckled(logs, plan, prior)
    stages = None
    if prior.scheduled:
        deviation = log_deviation(settings.looks)
        stages = schedule.stages(fitted_table(settings, prior), LOG_GAIN * deviation)
        stages = [replace(stage, sigma=stage.sigma / LOG_GAIN) for stage in stages]
        if any(settings.correlation) or len(stages) == 1:
            # To a denoiser for white noise, correlated noise looks like less than it is.
            sigma = deviation * (1 + sum(settings.correlation) / 2)
            stages = [replace(stage, sigma=sigma) for stage in stages]
    base = out_of_range(logs)
    samples = Samples(logs - base, LogSpeckle(settings.looks))
    unbiased = samples.observed - log_bias(settings.looks) if settings.method == "fast" else None
    problem, plan = (
        Problem(None, samples, guess=unbiased),
        replace(plan, per_level=plan.per_level / LOG_GAIN),
    )
    return logs, (x + base for x in solver(problem, in_logs(prior.denoise), plan, stages)[1])
