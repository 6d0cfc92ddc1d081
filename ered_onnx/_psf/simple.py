"""The simple PSFs, which are searched by their few parameters: disks, Gaussians and lines."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ered_onnx._physics import kernels
from ered_onnx._psf import packed, taps
from ered_onnx._psf.judge import Judged, Patches, Verdict, border_of, examine, judge
from ered_onnx._psf.region import Padded, Region, gradient, smooth
from ered_onnx._types import Array

_WINDOW = 192  # the side of what is judged, once it is reduced
_STEP = 1.12  # from one radius to the next. The best is then refined to a third of this
_LEAST, _MOST = 1.4, 9.0  # the radii that are judged at full size
_PROBES = (2.5, 6.0)
_SPAN = 1.7  # the factor by which the judge's rough radius may be wrong
_LEAD = 0.1  # the dB by which a Gaussian must beat a disk, which is the commoner
_SHORTEST = 4  # of a line


class Round(NamedTuple):
    """A disk of this radius, or a Gaussian of half this width."""

    radius: float
    gaussian: bool
    #: What it gains, in dB, if each patch that it would harm is left as it is.
    benefit: float
    verdict: Verdict

    @property
    def kernel(self) -> Array:
        return round_kernel(self.radius, self.gaussian)


def round_kernel(radius: float, gaussian: bool = False) -> Array:
    """Return the disk of this radius, or the Gaussian that spreads light as far."""
    kernel = kernels.gaussian(radius / 2) if gaussian else kernels.disk(radius)
    return taps.centred(taps.pruned(kernel.astype(np.float32), 0.003))


def benefit(patches: Patches, stake: Array) -> float:
    """Return a kernel's gain in dB, if the patches that it would harm are left as they are."""
    left = 10 ** (-smooth(patches.gain, 1).clip(0) / 10)
    return -10 * math.log10(np.average(left, weights=np.sqrt(stake) + 1e-9))


class _Scale:
    """A region's window with the most edges, reduced by a factor, and the radii tried on it."""

    def __init__(self, region: Region, factor: int) -> None:
        self.factor = factor
        self._window = region.most_edges(_WINDOW * factor).reduced(factor)
        probes = examine(self._window, list(map(round_kernel, _PROBES)), border_of(self._window))
        self.lens = float(np.mean([verdict.lens for verdict, _ in probes]))
        self._stake = np.mean([patches.stake for _, patches in probes], 0)
        radii = np.mean([patches.radius for _, patches in probes], 0)
        #: The judge's rough idea of the radius, in the region's own pixels.
        self.rough = factor * float(np.average(radii, weights=np.sqrt(self._stake) + 1e-9))

    def best(self, radii: Sequence[float], gaussian: bool = False) -> Round:
        shapes = [round_kernel(radius / self.factor, gaussian) for radius in radii]
        answers = examine(self._window, shapes, border_of(self._window))
        tried = [
            Round(round(radius, 2), gaussian, benefit(patches, self._stake), verdict)
            for radius, (verdict, patches) in zip(radii, answers, strict=True)
        ]
        return max(tried, key=lambda found: found.benefit)

    def search(self, most: float, gaussian: bool) -> Round:
        """Find the best radius near the rough one, in steps and then in thirds of a step."""
        step = _STEP**2 if gaussian else _STEP
        high = max(min(self.rough * _SPAN, 1.3 * _MOST * self.factor, most), _LEAST)
        low = min(max(self.rough / _SPAN, _LEAST), high)
        count = 1 + math.ceil(math.log(high / low, step))
        found = self.best(np.geomspace(low, high, count).tolist(), gaussian)
        near = [min(found.radius * step**n, high) for n in (-1 / 3, 1 / 3)]
        return max(found, self.best(near, gaussian), key=lambda found: found.benefit)


def _scale_for(region: Region) -> _Scale:
    """Reduce a region by halves, until its blur is small enough to judge."""
    scale = _Scale(region, 1)
    while scale.rough > 0.4 * _MOST * scale.factor and min(region.grey.shape) > 200 * scale.factor:
        # A disk that is too wide for one scale passes there for one of half its radius.
        if (coarser := _Scale(region, 2 * scale.factor)).rough < 0.85 * _MOST * scale.factor:
            break
        scale = coarser
    return scale


def best_disk(region: Region, most: int) -> Round:
    """Find the disk, with sides of at most `most`, that does most for a region."""
    return _scale_for(region).search(most / 2, gaussian=False)


def best_round(region: Region, most: int, least_odds: float = -math.inf) -> Round | None:
    """Find the disk or Gaussian, with sides of at most `most`, that does most for a region.

    Returns None at once if the log odds that the blur is a lens's are under `least_odds`.
    """
    if (scale := _scale_for(region)).lens < least_odds:
        return None
    disk, gaussian = scale.search(most / 2, False), scale.search(most / 3.5, True)
    return gaussian if gaussian.benefit > disk.benefit + _LEAD else disk


def _echo(region: Region, most: int) -> tuple[float, float]:
    """Return the length and angle of the likeliest line: the deepest trough of the cepstrum."""
    window = region.window_for(most, 256)
    padded = Padded(window, (0, 0))
    taper = np.sqrt(np.outer(*map(np.hanning, window.grey.shape)), dtype=np.float32)
    slopes = (padded.embedded(x * taper) for x in gradient(window.grey))
    power = np.add(*(packed.power(packed.forward(x)) for x in slopes))
    ones = packed.transfer(taps.DELTA, padded.grid)
    spectrum = ones * np.log(power + 0.02 * power.mean() + 1e-12)
    cepstrum = smooth(packed.taps(spectrum, (2 * most + 1,) * 2), 0.6)
    down, across = np.mgrid[-most : most + 1, -most : most + 1]
    length = np.hypot(down, across)
    cepstrum[(length < _SHORTEST) | (length > most - 2)] = 0
    deep = np.unravel_index(cepstrum.argmin(), cepstrum.shape)
    near = (np.hypot(down - down[deep], across - across[deep]) < 1.5) * (-cepstrum).clip(1e-9) ** 2
    rise, run = (float(np.average(x, weights=near)) for x in (-down, across))
    return math.hypot(rise, run), math.degrees(math.atan2(rise, run))


def best_line(region: Region, most: int, promising: Callable[[Verdict], bool]) -> Judged:
    """Find the straight motion that does most for a region. It is refined if it is `promising`."""

    def best(lines: list[tuple[float, float]]) -> tuple[tuple[float, float], Judged]:
        shapes = [taps.centred(taps.pruned(kernels.line(*x).astype("f4"), 0.003)) for x in lines]
        judged = map(Judged, shapes, judge(region, shapes, _WINDOW))
        return max(zip(lines, judged, strict=True), key=lambda pair: pair[1].verdict.gain)

    (length, angle), found = best([_echo(region, most)])
    if promising(found.verdict):
        turn = math.degrees(0.4 / length)
        (length, angle), _ = best([(length + n, angle) for n in (0, -0.4, 0.4)])
        found = best([(length, angle + n * turn) for n in (0, -1, 1)])[1]
    return found
