"""The data steps for Gaussian noise with a power spectrum, alone or behind a blur.

With covariance C, f(x) = ½ (Ax − y)ᵀ C⁻¹ (Ax − y), and the step from a point v under a penalty P is

    v + P⁻¹Aᵀ (A P⁻¹Aᵀ + C)⁻¹ (y − Av).

The inverse is a division in the Fourier domain. That is exact for a periodic image with no holes,
and otherwise the preconditioner of a few conjugate gradients, so borders and holes need no filling.
"""

import numpy as np

from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.conjugate import conjugate_gradients
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.spectrum import SIDE, NoiseSpectrum
from ered_onnx._physics.whitening import from_opponent, to_opponent
from ered_onnx._types import Array

#: The most that the first guess of a denoising may take from a pixel, in standard deviations of the
#: noise. Stars would ring without this bound.
MOST_REMOVED = 4
_START_WIDTH = 6  # pixels
_MOST_STEPS, _TOLERANCE = 24, 0.01


def roughness(shape: tuple[int, ...]) -> Array:
    """Return the power gain of ∇ on the grid of a real Fourier transform."""
    down, across = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    return 4 * (np.sin(np.pi * down) ** 2 + np.sin(np.pi * across) ** 2)


def smooth_start(observed: Array) -> Array:
    """Blur an H×W[×3] observation until hardly any of its noise is left."""
    import cv2

    return cv2.GaussianBlur(observed, (0, 0), _START_WIDTH)


def _filtered(planes: Array, gains: Array, torus: tuple[int, int]) -> Array:
    """Multiply the transforms of planes, padded with zeros to the `torus`, by real gains."""
    from scipy.fft import irfft2, rfft2

    whole = irfft2(rfft2(planes, torus) * gains.astype(planes.dtype, copy=False), torus)
    return np.asarray(whole[:, : planes.shape[1], : planes.shape[2]])


def _aliased(gains: Array, fine: tuple[int, int], scale: int) -> Array:
    """Return the spectrum that is left of a field with this one when it is sampled."""
    from scipy.fft import irfft2, rfft2

    return gains if scale == 1 else rfft2(irfft2(gains, fine)[:, ::scale, ::scale]).real.clip(0)


def _planes(image: Array) -> Array:
    return image[None] if image.ndim == 2 else np.moveaxis(to_opponent(image), 2, 0)


def _image(planes: Array) -> Array:
    return planes[0] if len(planes) == 1 else from_opponent(np.moveaxis(planes, 0, 2))


class CorrelatedData:
    """The `ProximalData` of an H×W[×3] observation. A `blur` of None is the identity.

    `valid` marks the H×W pixels that count. A blur must have one kernel for all channels.
    """

    def __init__(
        self,
        observed: Array,
        valid: Array | None,
        spectrum: NoiseSpectrum,
        blur: Blur | None = None,
    ) -> None:
        from scipy.fft import next_fast_len, rfft2

        self._observed, self._valid, self._blur = observed, valid, blur
        self._deviation, self._scale = spectrum.deviation, blur.scale if blur else 1
        rows, cols = observed.shape[:2]
        if not (blur and blur.periodic):
            margin = SIDE + (max(blur.kernel.shape) // self._scale if blur else 0)
            rows, cols = (next_fast_len(side + margin, True) for side in (rows, cols))
        self._torus, self._fine = (rows, cols), (rows * self._scale, cols * self._scale)
        #: For each plane, 0 if it is the luma and 1 if it is a chroma.
        self._kinds = np.array([0] if observed.ndim == 2 else [0, 1, 1])
        self._noise = spectrum.power(self._torus)[self._kinds].astype(observed.dtype)
        self._seen = abs(rfft2(blur.kernel, self._fine)) ** 2 if blur else 1.0

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        """Return the step from a smooth image that resembles the observation."""
        observed, most = self._observed, MOST_REMOVED * self._deviation
        start = smooth_start(observed)
        if self._blur:
            start = self._blur.least_squares(start).start()
            return self.prox(start, weight, smoothness, chroma)
        return observed + (self.prox(start, weight, smoothness, chroma) - observed).clip(
            -most, most
        )

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        """Return point + d, where d minimises 2 f(point + d) + dᵀPd."""
        blur, torus = self._blur, self._torus
        factors = np.array([1, chroma])[self._kinds, None, None]
        freedom = 1 / (factors * (weight + smoothness * roughness(self._fine)))
        total = _aliased(freedom * self._seen, self._fine, self._scale) + self._noise
        total = total.astype(point.dtype)
        inverse = 1 / total

        def masked(planes: Array) -> Array:
            return planes if self._valid is None else planes * self._valid

        weighed = conjugate_gradients(
            lambda z: masked(_filtered(z, total, torus)),
            masked(_planes(self._observed - (blur.forward(point) if blur else point))),
            _MOST_STEPS,
            _TOLERANCE,
            lambda z: masked(_filtered(z, inverse, torus)),
        )
        if blur:
            weighed = _planes(blur.adjoint(_image(weighed)))
        return point + _image(_filtered(weighed, freedom, self._fine))


def correlated_steps(problem: Problem, spectrum: NoiseSpectrum | None) -> CorrelatedData | None:
    """Return the steps for a blur's problem whose noise has this spectrum, in units of its level.

    None if there is no spectrum, or if the problem is more than least squares with one kernel.
    """
    blur, samples = problem.operator, problem.samples
    if not (spectrum and problem.direct and isinstance(blur, Blur) and blur.kernel.ndim == 2):
        return None
    valid = None if samples.weights is None else np.atleast_3d(samples.weights)[..., 0] > 0
    return CorrelatedData(samples.observed, valid, spectrum, blur)
