"""Coarse-to-fine kernel estimation with an ℓ0 prior on gradients (Xu, Zheng and Jia, 2013).

The latent image and the kernel are updated in turn. The prior allows the latent image few edges,
so it cannot explain the blur, and the kernel has to.
"""

import cv2
import numpy as np

from ered_onnx._psf import packed, taps
from ered_onnx._psf.region import Padded, Region, gradient, gradient_adjoint
from ered_onnx._types import Array

STEP = 2**0.5  # between scales
SEED = 5  # the side of the kernel at the coarsest scale
# The penalty on an edge pixel: at the coarsest scale, at the finest, and while polishing.
_COARSE, _FINE, _POLISH = 4e-3, 1.1e-3, 1.5e-4
_NOISY = 7  # the least penalty, in noise variances. With less, noise passes for edges


def _edges(plane: Array, least: float) -> list[Array]:
    """The gradient where its square exceeds `least`."""
    down, across = gradient(plane)
    strong = cv2.threshold(cv2.magnitude(down, across), least**0.5, 1, cv2.THRESH_BINARY)[1]
    down *= strong
    across *= strong
    return [down, across]


def _latent(padded: Padded, blur: Array, cost: float) -> Array:
    """The x that minimises ‖k ∗ x − y‖² + `cost` · ‖∇x‖₀, by half-quadratic splitting."""
    data, gain = packed.correlate(packed.forward(padded.plane), blur), packed.power(blur)
    latent, rho = padded.plane, 2 * cost
    while rho < 3:
        pull = gradient_adjoint(*_edges(latent, cost / rho))
        spectrum: Array = cv2.scaleAdd(packed.forward(pull), rho, data)
        spectrum /= cv2.scaleAdd(padded.laplacian, rho, gain)
        latent = packed.inverse(spectrum)
        rho *= 2.6
    padded.guess_margin(packed.inverse(packed.convolve(spectrum, blur)))
    return latent


def _kernel(
    padded: Padded, edges: list[Array], kernel: Array, weights: Array, ridge: float
) -> Array:
    """A step of weighted least squares towards the kernel that turns `edges` into the image's."""
    blur, side = packed.transfer(kernel, padded.grid), max(kernel.shape)
    spectra = [packed.forward(edge) for edge in edges]
    residuals = [
        observed - packed.inverse(packed.convolve(spectrum, blur))
        for observed, spectrum in zip(gradient(padded.plane), spectra, strict=True)
    ]
    # The latent image lacks texture, so textured parts are noisier here and get less weight.
    local_error = cv2.blur(residuals[0] ** 2 + residuals[1] ** 2, (side, side))
    typical = float((local_error * weights).sum() / weights.sum())
    weight = weights / (local_error / (typical + 1e-12) + 0.25)
    root = np.sqrt(cv2.blur(weight, (side // 2 | 1,) * 2).clip(0))
    curvature = np.add(*(packed.correlate(*[packed.forward(edge * root)] * 2) for edge in edges))
    target = packed.convolve(curvature, blur) + sum(
        packed.correlate(packed.forward(residual * weight), spectrum)
        for residual, spectrum in zip(residuals, spectra, strict=True)
    )
    energy = packed.taps(curvature, (1, 1))
    return taps.fitted(curvature, target, kernel, ridge * energy)


def _refined(region: Region, kernel: Array, cost: float, polishing: bool = False) -> Array:
    """A few alternations at one scale."""
    side = max(kernel.shape)
    region = region.window_for(side, 380 if polishing else 280)
    padded = Padded(region, kernel.shape)
    weights = padded.embedded(region.weights(side // 4 + 1)[:-1, :-1])
    strong, ridge, faint = (8 * _POLISH, 0.05, 0.025) if polishing else (cost, 0.15, 0.04)
    for _ in range(7 if padded.plane.size < 50_000 else 4):
        latent = _latent(padded, packed.transfer(kernel, padded.grid), cost)
        kernel = _kernel(padded, _edges(latent, strong), kernel, weights, ridge)
        if side > 11 and not polishing:
            # Shading that the latent image lacks adds a constant to every tap.
            kernel = (kernel - np.quantile(kernel, 0.7)).clip(0)
        kernel = taps.pruned(kernel, faint)
        if kernel.size == 1:
            break
    return kernel


class Pyramid:
    """A region at scales `STEP` apart, each made when first needed. Level 0 is full size."""

    def __init__(self, region: Region) -> None:
        self._levels = [region]

    def __getitem__(self, level: int) -> Region:
        while len(self._levels) <= level:
            known = len(self._levels)
            self._levels.append(self._levels[max(known - 2, 0)].reduced(STEP ** min(known, 2)))
        return self._levels[level]


def coarse_to_fine(pyramid: Pyramid, first: int, last: int, most: int) -> Array:
    """The kernel at level `last`, from a blob at level `first`. `most` is its side at level 0."""
    profile = np.array([0, 0.17, 0.66, 0.17, 0], np.float32)
    kernel = np.outer(profile, profile)
    for level, cost in zip(
        range(first, last - 1, -1), np.geomspace(_COARSE, _FINE, first - last + 1), strict=True
    ):
        if level < first:
            least = int(SEED * STEP ** (first - level))
            kernel = taps.with_margin(kernel, STEP, least, max(most / STEP**level, SEED))
        kernel = _refined(pyramid[level], kernel, float(cost))
    return kernel


def polished(region: Region, kernel: Array, most: int) -> Array:
    """A nearly right kernel made thinner, by alternations with a lower penalty on edges."""
    cost = float(np.clip(_NOISY * region.noise() ** 2, _POLISH, _FINE))
    return _refined(region, taps.with_margin(kernel, 1, 9, most), cost, polishing=True)
