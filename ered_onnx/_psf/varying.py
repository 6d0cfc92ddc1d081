"""A kernel for each cell of a grid, where the blur varies across the image."""

import math

from ered_onnx._psf import search, taps
from ered_onnx._psf.candidates import best_of
from ered_onnx._psf.judge import Judged, Verdict, judge
from ered_onnx._psf.region import Region
from ered_onnx._types import Array

Place = tuple[int, int]
_WINDOW = 176  # the side of what is judged in a cell
_GOOD, _HARMFUL = 3.0, -1.0  # gains in dB
_LEAD = 1.5  # the dB by which a cell's own kernel must beat the whole image's
_TRIES = 2  # if none of so many cells finds a good kernel, the others are not tried
_ALIKE = 0.7  # the correlation of two kernels that show the same path


def verdicts_on(cells: dict[Place, Region], kernel: Array) -> dict[Place, Verdict]:
    return {place: judge(cell, [kernel], _WINDOW)[0] for place, cell in cells.items()}


def _in_step(kernel: Array, neighbour: Array) -> Array:
    """Shifted so that the two restore their common border to the same place."""
    if taps.correlation(kernel, neighbour)[0] > _ALIKE:
        return taps.aligned(kernel, neighbour)
    return taps.centred(kernel)


def _own(cell: Region, common: Judged, neighbour: Array, most: int) -> Judged:
    most = min(most, max(2 * taps.extent(neighbour), 35), min(cell.grey.shape) // 3)
    own = best_of(cell, [search.refitted(cell, neighbour, most)], _WINDOW)
    if max(own.verdict.gain, common.verdict.gain) < _GOOD:
        own = best_of(cell, [own.kernel, search.quick(cell, most)], _WINDOW)
    if own.verdict.gain < max(common.verdict.gain + _LEAD, _GOOD):
        own = common
    if own.verdict.gain < _HARMFUL:
        return Judged(taps.DELTA, Verdict(0, 0, 0, 0, common.verdict.effect, 0))
    return own if own is common else Judged(_in_step(own.kernel, neighbour), own.verdict)


def local_kernels(
    cells: dict[Place, Region], kernel: Array, verdicts: dict[Place, Verdict], most: int
) -> dict[Place, Judged] | None:
    """Each cell refits its neighbour's kernel, outwards from the one that `kernel` suits best.

    `verdicts` are those on `kernel`. A cell that nothing improves gets a single tap.
    """
    first = max(cells, key=lambda place: verdicts[place].gain)
    found: dict[Place, Judged] = {}
    good: list[Place] = []
    for place in sorted(cells, key=lambda place: math.dist(place, first)):
        if len(found) >= _TRIES and not good:
            return None
        nearest = min(good, key=lambda other: math.dist(place, other), default=None)
        neighbour = found[nearest].kernel if nearest else kernel
        found[place] = _own(cells[place], Judged(kernel, verdicts[place]), neighbour, most)
        if place == first and (own := found[place]).kernel is not kernel and own.kernel.size > 1:
            # The whole image's kernel mixes several blurs, so its centre is no guide.
            found[place] = own._replace(kernel=taps.centred(own.kernel))
            kernel = _in_step(kernel, found[place].kernel)
        good += [place] * (found[place].verdict.gain > _GOOD)
    return found
