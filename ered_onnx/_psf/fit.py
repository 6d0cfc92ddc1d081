"""Fitting a kernel of any shape, from coarse to fine.

A cartoon of the sharp scene and the kernel that blurs it into the image are found in turn. The
cartoon has few edges (an ℓ0 prior on gradients: Xu, Zheng and Jia, 2013), so it cannot hold the
blur itself, and the kernel has to.
"""

import cv2
import numpy as np

from ered_onnx._psf import packed, taps
from ered_onnx._psf.scene import Frame, Scene, gradient
from ered_onnx._types import Array

STEP = 2**0.5  # between scales
SEED = 5  # the side of the kernel at the coarsest scale
# What an edge pixel costs at the first scale, at the last, and in the finishing steps.
_COARSE, _FINE, _FINISH = 4e-3, 1.1e-3, 1.5e-4
_NOISY = 7  # times the noise's variance: edges that cost less take up noise, and speckle the kernel


def _gradient_adjoint(down: Array, across: Array) -> Array:
    total = -down - across
    total[1:] += down[:-1]
    total[0] += down[-1]
    total += np.roll(across, 1, 1)
    return total


def _edges(plane: Array, least: float) -> list[Array]:
    """The gradient where its square exceeds `least`."""
    down, across = gradient(plane)
    strong = (down * down + across * across > least).astype(np.float32)
    return [down * strong, across * strong]


def _cartoon(frame: Frame, blur: Array, cost: float) -> Array:
    """The x that minimises ‖k ∗ x − y‖² + `cost` · (number of edge pixels)."""
    data, gain = packed.correlate(packed.forward(frame.plane), blur), packed.power(blur)
    cartoon, coupling = frame.plane, 2 * cost
    while coupling < 6:
        pull = packed.forward(_gradient_adjoint(*_edges(cartoon, cost / coupling)))
        spectrum = cv2.scaleAdd(pull, coupling, data) / cv2.scaleAdd(
            frame.laplacian, coupling, gain
        )
        cartoon = packed.inverse(spectrum)
        coupling *= 2
    frame.guess_margin(packed.inverse(packed.convolve(spectrum, blur)))
    return cartoon


def _kernel(frame: Frame, edges: list[Array], kernel: Array, usable: Array, ridge: float) -> Array:
    """A step of weighted least squares towards the kernel that turns `edges` into the image's."""
    blur, side = packed.transfer(kernel, frame.grid), max(kernel.shape)
    spectra = [packed.forward(edge) for edge in edges]
    misfits = [
        seen - packed.inverse(packed.convolve(spectrum, blur))
        for seen, spectrum in zip(gradient(frame.plane), spectra, strict=True)
    ]
    # Texture is missing from the cartoon, and is noise to this fit: calm parts count for more.
    unrest = cv2.blur(misfits[0] ** 2 + misfits[1] ** 2, (side, side))
    typical = float((unrest * usable).sum() / usable.sum())
    weight = usable / (unrest / (typical + 1e-12) + 0.25)
    root = np.sqrt(cv2.blur(weight, (side // 2 | 1,) * 2).clip(0))
    curvature = np.add(*(packed.correlate(*[packed.forward(edge * root)] * 2) for edge in edges))
    target = packed.convolve(curvature, blur) + sum(
        packed.correlate(packed.forward(misfit * weight), spectrum)
        for misfit, spectrum in zip(misfits, spectra, strict=True)
    )
    energy = packed.taps(curvature, (1, 1))
    return taps.fitted(curvature, target, kernel, ridge * energy)


def _refined(scene: Scene, kernel: Array, cost: float, finishing: bool = False) -> Array:
    """A few alternations at one scale."""
    side = max(kernel.shape)
    scene = scene.around(side, 380 if finishing else 280)
    frame = Frame(scene, kernel.shape)
    usable = frame.padded(scene.usable(side // 4 + 1)[:-1, :-1])
    strong, ridge, faint = (8 * _FINISH, 0.05, 0.025) if finishing else (cost, 0.15, 0.04)
    for _ in range(7 if frame.plane.size < 50_000 else 4):
        cartoon = _cartoon(frame, packed.transfer(kernel, frame.grid), cost)
        kernel = _kernel(frame, _edges(cartoon, strong), kernel, usable, ridge)
        if side > 11 and not finishing:
            # Shading that the cartoon lacks comes out as a haze over the whole frame.
            kernel = (kernel - np.quantile(kernel, 0.7)).clip(0)
        kernel = taps.pruned(kernel, faint)
        if kernel.size == 1:
            break
    return kernel


class Pyramid:
    """A scene at scales `STEP` apart. Level 0 is the scene itself."""

    def __init__(self, scene: Scene) -> None:
        self._levels = [scene]

    def __getitem__(self, level: int) -> Scene:
        while len(self._levels) <= level:
            known = len(self._levels)
            self._levels.append(self._levels[max(known - 2, 0)].reduced(STEP ** min(known, 2)))
        return self._levels[level]


def started(pyramid: Pyramid, first: int, last: int, most: int) -> Array:
    """The kernel at level `last`, from a blob at level `first`. `most` is its side at level 0."""
    profile = np.array([0, 0.17, 0.66, 0.17, 0], np.float32)
    kernel = np.outer(profile, profile)
    for level, cost in zip(
        range(first, last - 1, -1), np.geomspace(_COARSE, _FINE, first - last + 1), strict=True
    ):
        if level < first:
            least = int(SEED * STEP ** (first - level))
            kernel = taps.framed(kernel, STEP, least, max(most / STEP**level, SEED))
        kernel = _refined(pyramid[level], kernel, float(cost))
    return kernel


def finished(scene: Scene, kernel: Array, most: int) -> Array:
    """Thinner and cleaner: once the kernel is nearly right, the cartoon can hold more detail."""
    cost = float(np.clip(_NOISY * scene.noise() ** 2, _FINISH, _FINE))
    return _refined(scene, taps.framed(kernel, 1, 9, most), cost, finishing=True)
