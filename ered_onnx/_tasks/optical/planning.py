"""From a file's pages to their plans, for deblurring, upscaling and denoising."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ered_onnx._measures.grain import calm_deviation
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._tasks.likelihood import own_likelihood
from ered_onnx._tasks.optical.blur import grid_of_pixels
from ered_onnx._tasks.optical.levels import valid_patches
from ered_onnx._tasks.optical.pages import cases_of
from ered_onnx._tasks.optical.parts import part_records
from ered_onnx._tasks.optical.photons import has_photons, photon_model
from ered_onnx._tasks.rules import Rule, decide
from ered_onnx._types import Denoise


def plan_of(page: Observation, decided: Decisions) -> Plan:
    """Work out what follows from a page's record: how it is read, and its likelihood."""
    image = page.read_as(decided)
    if decided.psf:
        image = replace(image, grid=grid_of_pixels(decided.psf.kernel, decided.scale or 1))
    # A tile brings its parts their values, and must not drag the whole image along.
    parts = tuple(
        replace(plan, observation=plan.observation.holding(np.empty((0, 0))))
        for plan in (plan_of(page, part) for part in part_records(decided))
    )
    plan = Plan(observation=image, decided=decided, parts=parts, frame=page.shape[:2])
    if has_photons(decided):
        likelihood, anscombe = photon_model(decided)
        return replace(plan, likelihood=likelihood, stabiliser=anscombe)
    if decided.likelihood:
        likelihood, stabiliser, _ = own_likelihood(decided)
        return replace(plan, likelihood=likelihood, stabiliser=stabiliser)
    return plan


def planner(
    rules: Sequence[Rule], pages: Sequence[Observation], asked: Settings, denoiser: Denoise
) -> list[Plan]:
    """Fill one record for each stack or unrelated page, and return a plan for each page."""
    plans, records = {}, list[Decisions]()
    for case in cases_of(rules, pages, asked, denoiser):
        case.earlier = tuple(records)
        records.append(decided := decide(case, rules))
        grain = None if decided.psf else calm_deviation(valid_patches(case))
        for plane in case.planes:
            plans[id(plane)] = replace(plan_of(plane, decided), grain=grain)
    return [plans[id(page)] for page in pages]
