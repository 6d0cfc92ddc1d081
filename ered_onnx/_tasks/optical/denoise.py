"""Denoising: the scene plus noise."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ered_onnx._engine.catalogue import LARGE_PHOTO_NET, PHOTO_NET
from ered_onnx._grid import Grid
from ered_onnx._measures import impulses
from ered_onnx._measures.noise_spectrum import is_texture
from ered_onnx._notes import coded
from ered_onnx._physics import light, whitening
from ered_onnx._physics.spectrum import RADIUS
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._solvers import annealing
from ered_onnx._solvers.equivariant import equivariant_means
from ered_onnx._solvers.safeguards import at_any_range
from ered_onnx._solvers.two_scales import at_two_scales
from ered_onnx._tasks import method_rules
from ered_onnx._tasks.methods import Iterates, finished, group_size, partly_quantised, posed, solver
from ered_onnx._tasks.optical import artefacts, correlated, levels, noise, parts, photons, solving
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._tasks.optical.planning import planner
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.rules import Rule, fills
from ered_onnx._tasks.task import Task
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError
from ered_onnx.transforms import named

# Compression flattens the calm blocks that are measured, and leaves noise and its own error in the
# rest. This many times that error is added to a camera's luma and chroma.
_COMPRESSED = (1.6, 2.5)
_COARSE = 0.25  # cycles a pixel
_INT8_FROM = 22 / 255  # under weaker noise, its rounding costs more than 0.05 dB


@fills("declined")
def declined(case: ImageCase) -> Decisions:
    """Leave an image as it is if its noise is not given and cannot be measured at all."""
    decided = case.decided
    known = decided.gain is not None or not all(
        map(decided.is_open, ("noise", "likelihood", "sigma"))
    )
    if decided.strength and not known and noise.is_too_thin(case):
        return decided.settling("estimate", declined=True)
    return decided.settling("default", declined=not decided.strength)


def _noise(case: ImageCase, patches: Array) -> noise.Noise:
    """Measure white noise, or a camera's if that is likely."""
    decided, compression = case.decided, noise.compression_of(case)
    # Someone who denoises has seen noise. Compression hides the evidence for it, and the more
    # it does, the less texture it has left for a mistake to spoil.
    certainty = float(np.interp(compression, (0, 2.4, 3.4), (0.6, 0.3, 0.05)))
    reading = noise.reading_of(case, patches, certainty=certainty)
    # Linear data of one channel was never demosaiced.
    raw, stated = levels.looks_linear(case) and patches.ndim == 3, decided.noise_model == "camera"
    if reading.camera is None or (not stated and (raw or is_texture(patches, reading.camera))):
        return noise.Noise(max(reading.white, compression))
    camera = reading.camera.plus_white(*(share * compression / 255 for share in _COMPRESSED))
    usable = decided.method == "fast" and decided.sigma is None
    notes = () if stated else coded("camera-noise", reading.notes())
    return noise.Noise(255 * camera.level, notes, True, camera if usable else None)


def _model(how: Settings | Decisions) -> str:
    """Return the model for a quality. In a single call, PhotoNet is a little under FFDNet."""
    return {"draft": PHOTO_NET, "best": LARGE_PHOTO_NET}.get(str(how.quality), "")


def _by_spectrum(decided: Decisions) -> bool:
    """Tell whether the noise's spectrum is used, and not only its level."""
    return bool(decided.noise_spectrum) and decided.method == "fast" and decided.sigma is None


def _transform(decided: Decisions) -> str:
    """Return the fast method's transformation: flips, wherever it makes several calls."""
    return "flip" if decided.quality == "best" or _by_spectrum(decided) else "none"


def _calls(case: ImageCase) -> dict[str, Any]:
    """Return how many results are averaged, or the stages for a likelihood of the user's."""
    decided = case.decided
    if _by_spectrum(decided) and decided.quality != "best":
        return {"iterations": 1}
    return {"iterations": annealing.LEVELS if decided.likelihood else group_size(decided)}


def _sigma(decided: Decisions) -> float:
    """Return the σ of the fast method's calls, where white is 1."""
    return ((decided.noise or 0) if decided.sigma is None else decided.sigma) * decided.per_level


@fills("int8_from")
def precision(case: ImageCase) -> Decisions:
    """Allow int8 in a draft, and under white noise that is strong enough to hide its rounding."""
    decided = case.decided
    plain = decided.method == "fast" and not decided.likelihood and decided.camera_noise is None
    plain &= not _by_spectrum(decided)
    hidden = plain and (decided.quality == "draft" or _sigma(decided) >= _INT8_FROM)
    sigmas = method_rules.int8_from(case) if hidden else (None, None)
    return decided.settling("default", int8_from=sigmas)


def _planner(
    rules: Sequence[Rule], pages: Sequence[Observation], asked: Settings, denoiser: Denoise
) -> list[Plan]:
    plans = zip(planner(rules, pages, asked, denoiser), pages, strict=True)
    return [artefacts.with_own_stripes(plan, page) for plan, page in plans]


def _context(plan: Plan, receptive_radius: int) -> int:
    receptive_radius += whitening.REACH if plan.decided.camera_noise else 0
    records = [each.decided for each in plan.parts or [plan]]
    receptive_radius += correlated.REACH * any(map(_by_spectrum, records))
    receptive_radius += impulses.REACH * any(each.impulses for each in records)
    receptive_radius += light.REACH * plan.decided.linear
    return 2 * receptive_radius if plan.decided.mosaic else receptive_radius


def _iterates(tile: Tile, observed: Array, valid: Array | None, prior: Prior) -> Iterates:
    plan, decided = tile.plan, tile.plan.decided
    problem = posed(plan, None, observed, valid)
    assert decided.transform and decided.iterations
    if decided.method != "fast":
        return solver(problem, prior.denoise_image, plan, None)
    if decided.likelihood:  # whose noise no single call can be told of
        stages = annealing.stages(plan.noise, count=decided.iterations)
        return solver(problem, prior.denoise_image, plan, stages)
    sigma = _sigma(decided)
    denoise: Denoise = partly_quantised(prior, plan, observed, sigma)
    if plan.stabiliser and prior.network and not _by_spectrum(decided):
        denoise = at_two_scales(denoise)
    if decided.linear:
        denoise = at_any_range(denoise)
    if decided.noise_spectrum and _by_spectrum(decided) and not prior.blind:
        solutions = correlated.iterates(plan, problem.start(), valid, denoise)
        # Light that was lost is told from chance by the noise's coarse grain.
        coarse = max(float(decided.noise_spectrum.felt[RADIUS < _COARSE].max()), 1)
        return finished(problem, plan.varied(noise=coarse * (decided.noise or 0)), solutions)

    def remove(image: Array, sigma: float) -> Array:
        if prior.blind:
            return prior.denoise_image(image, sigma)
        if camera := decided.camera_noise:
            return whitening.remove_camera_noise(image, camera, denoise)
        return denoise(image, sigma)

    how = (named(decided.transform), problem.start(), sigma, decided.iterations, decided.seed)
    return finished(problem, plan, equivariant_means(remove, *how))


def _observe(clean: Array, settings: Settings) -> tuple[Array, Grid]:
    if settings.noise is None:
        raise InputError("adding noise needs --noise")
    return clean, Grid()


TASK = Task(
    rules=(
        method_rules.defaults,
        *levels.READING,
        artefacts.impulses,
        parts.mosaic,
        parts.separate_channels,
        parts.check_parts(takes_mosaics=True),
        photons.photon_noise,
        photons.photon_white,
        declined,
        artefacts.stripes,
        noise.hot_pixels,
        noise.noise(_noise),
        noise.linear,
        method_rules.model,
        method_rules.transform(_transform),
        method_rules.calls(_calls),
        precision,
        parts.parts,
    ),
    planner=_planner,
    solve=partial(solving.solve, _iterates, mirrors_holes=True),
    context=_context,
    model=_model,
    degrade=partial(solving.degrade, _observe),
    size_multiple=2,
)
