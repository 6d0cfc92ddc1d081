"""Restoring one tile of a volume, by `fast` or by Algorithm 1."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ered_onnx._arrays import NUMPY
from ered_onnx._physics.volume.convolution import Convolution, corner
from ered_onnx._physics.volume.counts import RichardsonLucy, SmoothCounts, first_root
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.totals import Mean, StepTotals, Totals
from ered_onnx._solvers import volume_schedule as schedule
from ered_onnx._solvers.equivariant import equivariant_means
from ered_onnx._solvers.ered import ered, plan_moves
from ered_onnx._solvers.fast import fast
from ered_onnx._solvers.turns import InPlane
from ered_onnx._tasks.strength import gentler
from ered_onnx._types import Array, Denoise
from ered_onnx._volumes.channel import as_counts, as_stored, filled
from ered_onnx._volumes.prior import VolumePrior
from ered_onnx.errors import DivergenceError
from ered_onnx.transforms import Transform, named

_PEDESTAL = 3 / 8  # Anscombe's, in photons
_NEAR = (9, 33, 33)  # the voxels among which light is conserved
_NOISIER = 1.5  # times the variance that was measured, which is still no misfit
_BEST_DRAWS = 4  # for each stage, at the best quality
#: Sees each step, and a function that makes the result so far. True stops the tile.
Watch = Callable[[int, StepTotals, Callable[[], Array]], bool]
#: Roots of light that cover at least the frame, and a function from the last to the counts that it
#: would give.
Iterates = tuple[Iterator[Array], Callable[[Array], Array]]


@dataclass(frozen=True)
class VolumeTile:
    """All that solving needs, so that it can happen on another machine."""

    decided: Decisions
    #: In stored units, with NaN where there is no data.
    values: Array


@dataclass
class VolumeTotals:
    totals: Totals = field(default_factory=Totals)
    #: The squared difference between the counts and those that the result would give, less the
    #: noise's share of it; and the squares of the latter.
    misfit: float = 0.0
    power: float = 0.0

    def add(self, other: "VolumeTotals") -> None:
        self.totals.add(other.totals)
        self.misfit, self.power = self.misfit + other.misfit, self.power + other.power


def _transform(decided: Decisions, prior: VolumePrior) -> Transform:
    """A volume's rotations are the turns of its axes. Any other family acts on its planes."""
    return prior.turns if decided.transform == "rotation" else InPlane(named(decided.transform))


def _denoised(decided: Decisions, prior: VolumePrior, counts: Array) -> Iterates:
    sigma, turns = schedule.ROOT_NOISE * max(decided.strength, 1), _transform(decided, prior)
    root, count = np.sqrt(counts + _PEDESTAL), decided.iterations or 1
    means = equivariant_means(prior.denoise, turns, root, sigma, count, decided.seed)
    return (np.sqrt((mean * mean - _PEDESTAL).clip(0)) for mean in means), np.square


def _by_fast(decided: Decisions, prior: VolumePrior, data: SmoothCounts, start: Array) -> Iterates:
    assert decided.psf
    found = schedule.traits(decided.psf.values, decided.signal)
    stages, inertia = schedule.stages(NUMPY, schedule.table(prior.schedule), found)
    # Above a strength of 1 the data steps go further, and the prior holds them back less.
    further = max(decided.strength, 1) ** 2
    stages = [replace(x, weight=x.weight / further, memory=float(x.memory)) for x in stages]
    steps = schedule.step_count(found) * further / (2 if decided.quality == "draft" else 1)
    root = first_root(start, data.blur.grid)
    fit = RichardsonLucy(data.blur, data.counts, root, round(steps), inertia, data.censored)
    turns, once = _transform(decided, prior), partial(prior.denoise, traits=found)

    def denoise(volume: Array, sigma: float) -> Array:
        if decided.quality != "best":
            return once(volume, sigma)
        *_, mean = equivariant_means(once, turns, volume, sigma, _BEST_DRAWS, decided.seed)
        return mean

    def expected(last: Array) -> Array:
        return data.blur.forward(np.square(data.blur.with_corner(fit.root, last)))

    return fast(fit, denoise, turns, stages, np.random.default_rng(decided.seed)), expected


def _by_ered(decided: Decisions, prior: VolumePrior, data: SmoothCounts, start: Array) -> Iterates:
    assert decided.iterations and decided.step and decided.lambda_ is not None
    assert decided.sigma is not None
    level, strength = max(decided.brightest, 1) / 255, max(decided.strength, 1)
    weight = 1 / strength**2 if decided.psf else 1
    level *= 1 if decided.psf else strength
    last_weight = decided.lambda_ if decided.final_lambda is None else decided.final_lambda
    last_sigma = decided.sigma if decided.final_sigma is None else decided.final_sigma
    weights = (weight * decided.lambda_, weight * last_weight)
    sigmas = (level * decided.sigma, level * last_sigma)
    moves = plan_moves(decided.iterations, decided.step, decided.decay or 0, weights, sigmas)
    rng, turns = np.random.default_rng(decided.seed), _transform(decided, prior)
    roots = ered(replace(data, guess=start), prior.denoise, turns, moves, rng)
    return roots, lambda last: data.blur.forward(last * last)


def _iterates(decided: Decisions, prior: VolumePrior, counts: Array, censored: Array) -> Iterates:
    start = filled(counts)
    if decided.method == "fast" and not decided.psf:
        return _denoised(decided, prior, start)
    blur = Convolution(decided.psf.values if decided.psf else np.ones((1, 1, 1)), counts.shape)
    data = SmoothCounts(blur, np.nan_to_num(counts), censored if censored.any() else None)
    return (_by_fast if decided.method == "fast" else _by_ered)(decided, prior, data, start)


def _conserving(counts: Array, expected: Array) -> Array:
    """The smooth factor that gives each neighbourhood the light that was counted in it."""
    from scipy.ndimage import uniform_filter

    counted, predicted = (uniform_filter(x, _NEAR).clip(0) + 0.01 for x in (counts, expected))
    return (counted / predicted).clip(0.5, 2)


def solve(
    tile: VolumeTile, denoiser: Denoise, watch: Watch | None = None
) -> tuple[Array, VolumeTotals]:
    """Return the whole tile's result, in stored units."""
    decided, values = tile.decided, tile.values
    if decided.declined:
        return values, VolumeTotals()
    prior = VolumePrior(denoiser, decided.model, decided.brightest)
    counts, frame = as_counts(values, decided), corner(values.shape)
    censored = ~(values < np.float32((decided.ceiling or np.inf) * decided.full_scale))

    def result(root: Array, factor: Array | float = 1.0) -> Array:
        restored = as_stored(factor * root[frame].clip(0) ** 2, decided)
        return np.where(np.isnan(values), np.nan, gentler(restored, values, decided.strength))

    steps, began = list[StepTotals](), time.perf_counter()
    before, white = np.sqrt(np.nan_to_num(counts[:, ::4, ::4])), max(decided.brightest, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        roots, expected_of = _iterates(decided, prior, counts, censored)
        for number, root in enumerate(roots, 1):
            now = root[frame][:, ::4, ::4].copy()
            change, before = Mean.of_squares((now - before) / white), now
            if not (change.value or 0) < 1e4:
                raise DivergenceError(f"the iterates ran away at step {number}: lower --step")
            steps.append(StepTotals(change, seconds=time.perf_counter() - began))
            if watch and watch(number, steps[-1], partial(result, root)):
                break
            began = time.perf_counter()
        expected = expected_of(root.clip(0)).clip(0)
    del roots, expected_of
    counts = np.where(censored, expected, counts)
    misfit = float(np.sum((counts - expected) ** 2 - _NOISIER * expected, dtype=np.float64))
    totals = Totals(steps, calls=prior.calls, denoiser_seconds=prior.seconds)
    totals.provider = prior.provider
    measured = VolumeTotals(totals, misfit, float(np.sum(expected**2, dtype=np.float64)))
    return result(root, _conserving(counts, expected)), measured
