"""What deblurring, upscaling and denoising do around their solvers: holes, defects and levels."""

from collections.abc import Callable

import numpy as np

from ered_onnx._grid import Grid
from ered_onnx._physics import light
from ered_onnx._records.observation import filled, holes_of
from ered_onnx._records.settings import Settings
from ered_onnx._records.tile import Tile
from ered_onnx._records.totals import Totals
from ered_onnx._tasks import strength
from ered_onnx._tasks.methods import Iterates
from ered_onnx._tasks.optical.blur import radius_of
from ered_onnx._tasks.optical.part_tiles import solve_parts
from ered_onnx._tasks.optical.photons import DITHERED, has_photons, photon_likelihood
from ered_onnx._tasks.prior import Prior
from ered_onnx._tasks.task import Solving
from ered_onnx._types import Array
from ered_onnx.errors import InputError

#: Starts a task's method on a tile, given its finite values from black at 0 to white at 1, and the
#: mask of the valid ones if some are not. The iterates have the result's size.
Start = Callable[[Tile, Array, Array | None, Prior], Iterates]
_EDGE_WIDTHS = (1.0, 1.5)  # in pixels, of the edges that a deconvolution leaves


def solve(start: Start, tile: Tile, prior: Prior, mirrors_holes: bool = False) -> Solving:
    """Prepare a tile's values for a task's method, and turn its iterates back into such values.

    Holes are first filled by repeating the nearest valid pixel, or by mirroring the valid ones.
    """
    if tile.plan.parts:
        return solve_parts(tile, lambda part: solve(start, part, prior, mirrors_holes))
    observation, decided, values = tile.plan.observation, tile.plan.decided, tile.values
    (observed,), (defects,) = observation.screened(values[None])
    holes = holes_of(observed) & ~defects
    observed = observation.uncovered(observed, tile.down.window, tile.across.window)
    invalid, grid = holes_of(observed), observation.grid
    gaps = grid.enlarge(holes) if holes.any() else None
    if invalid.all() or (decided.declined and (grid.scale == 1 or decided.exact_values)):
        return Solving(grid.enlarge(values), iter(()), lambda x: x, gaps)
    valid = kept = None
    if invalid.any():
        observed, valid = filled(observed, invalid, mirrors_holes), ~invalid
        # The writer knows of the other holes, and puts back what it had stored there.
        kept = invalid & ~holes_of(values)
        kept = grid.enlarge(kept & ~defects if decided.hot_pixels == "fill" else kept)
    observed = observed.astype(np.float32 if prior.network else values.dtype, copy=False)
    prior.in_colour = observation.grey

    def result(x: Array) -> Array:
        x = observation.denormalised(
            _at_strength(x, observed, tile).astype(values.dtype, copy=False)
        )
        x = _storable(x, tile) if decided.linear and observation.full_scale > 1 else x
        x = np.repeat(x[..., None], 3, 2) if observation.grey else x
        if kept is None or not kept.any():
            return x
        return np.where(kept if x.ndim == 2 else kept[..., None], grid.enlarge(values), x)

    if decided.declined:
        return Solving(strength.resized(observed, grid), iter(()), result, gaps)
    totals = Totals(defects=int(defects[tile.core(1)].sum()))
    mended = observation.mended(observed, tile.down.window.start, tile.across.window.start)
    if valid is not None and mended is not observed:
        mended = filled(mended, invalid, mirrors_holes)
    return Solving(*start(tile, mended, valid, prior), result, gaps, lambda core: totals)


def _at_strength(x: Array, observed: Array, tile: Tile) -> Array:
    """Make an iterate gentler or sharper, as the record's strength says."""
    decided, grid = tile.plan.decided, tile.plan.observation.grid
    if decided.strength < 1:
        return strength.gentler(x, strength.resized(observed, grid), decided.strength)
    if decided.psf is None:  # whose denoiser has been told of more noise
        return x
    width = float(np.clip(radius_of(decided.psf, 1) / 2, *_EDGE_WIDTHS))
    return strength.sharper(x, width, decided.strength)


def _storable(x: Array, tile: Tile) -> Array:
    """Prepare linear data for whole numbers without changing its light: a sharpened star may pass
    the largest of them, and rounding would shift the mean of a few photons."""
    observation, decided = tile.plan.observation, tile.plan.decided
    x, steps = light.spilled(x, 1), observation.full_scale
    if not has_photons(decided):
        return x
    variance = 1 / photon_likelihood(decided).curvature(x * steps)
    scale = observation.grid.scale
    places = (
        range(scale * at.window.start, scale * at.window.stop) for at in (tile.down, tile.across)
    )
    return np.where(variance < DITHERED, light.dithered(x * steps, *places) / steps, x).astype(
        x.dtype
    )


def degrade(
    observe: Callable[[Array, Settings], tuple[Array, Grid]],
    clean: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> Array:
    """Simulate an observation: what a task's `observe` makes of a clean image, plus white noise."""
    holes = holes_of(clean)
    if holes.all():
        raise InputError("the image has no valid pixel: all are nodata, NaN or infinity")
    observed, grid = observe(filled(clean, holes, False) if holes.any() else clean, settings)
    observed = observed + (settings.noise or 0) / 255 * rng.standard_normal(observed.shape)
    rows, cols = (
        (np.arange(n) * grid.scale + round(offset)).clip(0, side - 1)
        for n, offset, side in zip(observed.shape, grid.offset, holes.shape, strict=False)
    )
    observed[holes[np.ix_(rows, cols)]] = np.nan
    return observed
