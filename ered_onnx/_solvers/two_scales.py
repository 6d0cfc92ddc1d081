"""A denoiser joined by its own view of the image at half the size.

Instruments sample finely, so their images are smoother than the photographs that a network knows,
and it does better on the low frequencies alone (Facciolo, Pierazzo and Morel, 2017).
"""

import math

from ered_onnx._types import Array, Denoise

# From `scripts/training/fit_photon_schedule.py --denoising`: the weight of the half-size view in
# the low frequencies, and the share of the noise level that both views are told. A larger weight
# gains 0.03 dB on smooth scenes, and is less safe on sharp ones.
COARSE_WEIGHT, TOLD = 0.5, 0.96


def _resized(image: Array, rows: int, cols: int) -> Array:
    """Resize by cutting or padding the cosine transform, which leaves white noise white."""
    from scipy.fft import dctn, idctn

    spectrum = dctn(image, axes=(0, 1), norm="ortho")
    factor = math.sqrt(rows * cols / (image.shape[0] * image.shape[1]))
    return factor * idctn(spectrum, s=(rows, cols), axes=(0, 1), norm="ortho")


def at_two_scales(denoise: Denoise, weight: float = COARSE_WEIGHT, told: float = TOLD) -> Denoise:
    def call(image: Array, sigma: float) -> Array:
        fine, half = denoise(image, told * sigma), [-(-side // 2) for side in image.shape[:2]]
        coarse = denoise(_resized(image, *half), told * sigma / 2)
        return fine + weight * _resized(coarse - _resized(fine, *half), *image.shape[:2])

    return call
