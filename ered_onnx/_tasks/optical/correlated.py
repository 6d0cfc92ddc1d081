"""Noise with a power spectrum: finding it in an image, and denoising a tile that has it."""

from collections.abc import Iterator

import numpy as np

from ered_onnx._measures import noise_spectrum
from ered_onnx._notes import Note
from ered_onnx._physics.correlated import CorrelatedData
from ered_onnx._physics.spectrum import SIDE, NoiseSpectrum
from ered_onnx._physics.whitening import CameraNoise
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._solvers.equivariant import running_mean
from ered_onnx._solvers.spectrum_schedule import without_noise
from ered_onnx._tasks.optical.levels import looks_linear
from ered_onnx._tasks.optical.pages import ImageCase
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError
from ered_onnx.transforms import named

FOUND = Note(
    "noise-spectrum",
    "the noise is not white, and is removed by its power spectrum (--noise takes it as white)",
)
#: How many pixels the data steps and the repeated calls add to a denoiser's reach.
REACH = 32
_FAINTEST = 2.5 / 255  # a finished photograph may have this much grain, and count as clean


def region_of(case: ImageCase, image: Observation) -> Array:
    """Read the area that the user has pointed at. `image` may be one plane of a mosaic."""
    assert case.decided.noise_region
    step = 2 if image.halved else 1
    left, top, wide, tall = case.decided.noise_region
    height, width = (step * side for side in image.shape[:2])
    if left + wide >= width + step or top + tall >= height + step:
        raise InputError(
            f"--noise-region {left},{top},{wide},{tall} (X,Y,W,H) reaches beyond {image.name}, "
            f"which is {width} wide and {height} high"
        )
    rows, cols = (slice(x // step, (x + side) // step) for x, side in ((top, tall), (left, wide)))
    return image.mended_window(rows, cols)


def measured(area: Array, name: str) -> NoiseSpectrum:
    """Measure the spectrum of a blank area, or refuse one that shows no noise."""
    if (found := noise_spectrum.measure_spectrum(area)) is None:
        raise InputError(
            f"--noise-region holds no {SIDE}×{SIDE} pixels of {name} that are valid and not all "
            "alike: choose a larger area, with noise and no detail"
        )
    return found


def estimated(case: ImageCase, patches: Array, camera: CameraNoise | None) -> NoiseSpectrum | None:
    """Return the spectrum of the patches' noise if it is stated to have one, or surely has."""
    decided, image = case.decided, case.observation
    found = noise_spectrum.estimate_spectrum(patches)
    if decided.noise_model == "spectrum":
        if found is None:
            raise InputError(
                f"{image.name} is too small or too plain to estimate its noise's spectrum: "
                "give --noise-region or --noise"
            )
        return found.spectrum
    spectrum = noise_spectrum.sure_spectrum(found, camera) if found else None
    shown = image.full_scale <= 255 and (decided.black, decided.white) == (0, image.full_scale)
    if spectrum and spectrum.deviation < _FAINTEST and shown and not looks_linear(case):
        return None
    return spectrum


def iterates(plan: Plan, noisy: Array, valid: Array | None, denoise: Denoise) -> Iterator[Array]:
    """Yield the mean of more and more solutions, each under other draws of the transformation."""
    decided = plan.decided
    assert decided.noise_spectrum and decided.transform and decided.iterations
    spectrum = decided.noise_spectrum.scaled(max(plan.noise, 1e-6))
    data, rng = CorrelatedData(noisy, valid, spectrum), np.random.default_rng(decided.seed)
    how = (data, spectrum, noisy.ndim == 3, denoise, named(decided.transform), rng)
    return running_mean(without_noise(*how) for _ in range(decided.iterations))
