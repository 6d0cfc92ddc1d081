"""A microscope's PSF from its optics, by the vectorial integrals of Richards and Wolf (1959).

Lengths are in µm. The sample has the refractive index of the immersion.
"""

import math
from dataclasses import dataclass

import numpy as np

from ered_onnx._types import Array

#: A voxel's depth, height and width.
Voxel = tuple[float, float, float]
_SAMPLES = 8  # to the radius of the Airy disc, at least


@dataclass(frozen=True)
class Objective:
    na: float
    immersion: float
    #: Spherical aberration, in radians at the pupil's rim.
    spherical: float = 0.0

    def airy_radius(self, wavelength: float) -> float:
        return 0.61 * wavelength / self.na

    def axial_radius(self, wavelength: float) -> float:
        """From the focus to the first dark point on the axis."""
        return wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))

    def intensity(self, wavelength: float, depths: Array, radii: Array) -> Array:
        """Of unpolarised light, at each depth and distance from the axis."""
        from scipy.special import j0, j1, roots_legendre

        k, rim = 2 * math.pi * self.immersion / wavelength, math.asin(self.na / self.immersion)
        turns = k * (radii.max() * math.sin(rim) + abs(depths).max() * (1 - math.cos(rim)))
        nodes, weights = roots_legendre(24 + math.ceil(turns / 2))
        angles = (nodes + 1) * rim / 2
        sin, cos = np.sin(angles), np.cos(angles)
        phases = k * np.outer(depths, cos) + self.spherical * (sin / math.sin(rim)) ** 4
        waves = np.exp(1j * phases) * (weights * sin * np.sqrt(cos))
        across = np.maximum(k * np.outer(sin, radii), 1e-6)
        zeroth, first = j0(across), j1(across)
        second = 2 * first / across - zeroth
        terms = ((1 + cos, zeroth), (math.sqrt(2) * sin, first), (1 - cos, second))
        return np.sum([abs((waves * factor) @ bessel) ** 2 for factor, bessel in terms], 0)


def _through_pinhole(profiles: Array, radii: Array, pinhole: float) -> Array:
    """Convolve radial profiles with a disc of radius `pinhole`."""
    ring, shift = (radii[1:] + radii[:-1])[:, None] / 2, radii + 1e-9
    # The angle over which a ring about the axis lies in the shifted disc.
    arcs = np.arccos(((ring**2 + shift**2 - pinhole**2) / (2 * ring * shift)).clip(-1, 1))
    return (profiles[:, 1:] + profiles[:, :-1]) @ (arcs * ring)


def computed_psf(
    objective: Objective,
    wavelength: float,
    voxel: Voxel,
    reach: tuple[int, int, int],
    confocal: tuple[float, float] | None = None,
) -> Array:
    """The PSF out to `reach` voxels from its centre, averaged over each pixel. Its sum is 1.

    `confocal` is the exciting wavelength and the pinhole's diameter in Airy units.
    """
    airy = objective.airy_radius(wavelength)
    pinhole = max(confocal[1], 0.1) * airy if confocal else 0.0
    places = []
    for side, count in zip(voxel[1:], reach[1:], strict=True):
        parts = min(math.ceil(_SAMPLES * side / airy), 15)
        within = (np.arange(parts) + 0.5) / parts - 0.5
        places.append(side * np.add.outer(np.arange(count + 1), within))
    distances = np.hypot(places[0][:, None, :, None], places[1][None, :, None, :])
    step = max(min(airy / 3, pinhole or airy) / _SAMPLES, (distances.max() + pinhole) / 2000)
    step = pinhole / math.ceil(pinhole / step) if confocal else step  # so that a ring ends with it
    radii = np.arange(0, distances.max() + pinhole + 2 * step, step)
    depths = voxel[0] * np.arange(-reach[0], reach[0] + 1)
    profiles = objective.intensity(wavelength, depths, radii)
    if confocal:
        excited = objective.intensity(confocal[0], depths, radii)
        profiles = excited * _through_pinhole(profiles, radii, pinhole)
    quarter = np.stack([np.interp(distances, radii, row).mean((2, 3)) for row in profiles])
    psf = np.pad(quarter, ((0, 0), (reach[1], 0), (reach[2], 0)), "reflect")
    return psf / psf.sum()
