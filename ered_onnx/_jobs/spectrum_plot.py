"""A noise spectrum as an image, for `--plot`."""

import numpy as np

from ered_onnx._physics.spectrum import SIDE
from ered_onnx._records.results import Run
from ered_onnx._records.used import record_of
from ered_onnx._types import Array

_RANGE_DB = 30
#: Pixels for each frequency, at which a spectrum fills a panel.
ZOOM = 10


def spectrum_images(run: Run) -> dict[str, Array]:
    """Draw the spectrum of a run's noise, if it has one, in luma and in any chroma, by title.

    Frequency 0 is in the middle and half a cycle a pixel at the sides. White is the peak, and black
    is 30 dB under it.
    """
    record = record_of(run.settings)
    if not (record and (spectrum := record.noise_spectrum)):
        return {}
    half = spectrum.levels
    opposite = half[:, -np.arange(SIDE) % SIDE, -2:0:-1]
    whole = np.fft.fftshift(np.concatenate([half, opposite], 2), (1, 2))
    shades = 1 + 20 * np.log10(whole / max(whole.max(), 1e-30) + 1e-6) / _RANGE_DB
    names = ["luma's noise", "chroma's noise"] if spectrum.chroma else ["noise"]
    return {
        f"{name} spectrum, {_RANGE_DB} dB": plane.clip(0, 1)
        for name, plane in zip(names, shades, strict=False)
    }
