"""Choosing how far a computed widefield PSF reaches.

In theory its cone of light has no end, and the more of it is known, the more haze can be put back.
But stops in the light path cut it, and a cone that is too long predicts haze where a stack is dark.
"""

import numpy as np

from ered_onnx._physics.volume.convolution import Convolution
from ered_onnx._physics.volume.counts import RichardsonLucy, first_root
from ered_onnx._physics.volume.diffraction import Voxel
from ered_onnx._physics.volume.optics import REACHES, Optics
from ered_onnx._types import Array

_BIN = (0.8, 1.6)  # a trial's voxel, along and across the axis, in radii of the central spot
_STEPS, _MOST = 60, (32, 48, 48)
_WORSE, _CHANCE = 2.5, 0.2  # how much the misfit may grow with the reach, and what noise adds to it


def _misfit(counts: Array, psf: Array) -> float:
    """Pearson's χ² for each voxel, of the closest fit that has no negative light."""
    blur = Convolution(psf, counts.shape)
    fit = RichardsonLucy(blur, counts, first_root(counts, blur.grid), _STEPS, 0.0)
    fit.first_guess(0.0)
    expected = blur.forward(fit.root**2).clip(1)
    return float(np.mean((expected - counts) ** 2 / expected)) + _CHANCE


def borne_reach(optics: Optics, voxel: Voxel, counts: Array) -> float:
    """The longest of `REACHES` that a block of photon counts does not contradict."""
    reaches = REACHES[str(optics.microscope)]
    along, across = np.multiply(_BIN, optics.spot())
    bins = np.rint(np.divide([along, across, across], voxel)).clip(1, counts.shape).astype(int)
    sides = np.minimum(counts.shape // bins, _MOST)
    starts = (counts.shape - sides * bins) // 2
    block = counts[tuple(map(slice, starts, starts + sides * bins))]
    binned = block.reshape(np.stack([sides, bins], 1).ravel()).sum((1, 3, 5))
    depth, height, width = (bins * voxel).tolist()
    chosen, least = reaches[0], np.inf
    for reach in reaches if reaches[1:] else ():
        misfit = _misfit(binned, optics.psf((depth, height, width), reach))
        if misfit > _WORSE * least:
            break
        chosen, least = reach, misfit
    return chosen
