"""What is known of the microscope that took one channel of a stack."""

import math
from dataclasses import dataclass, fields, replace

from ered_onnx._physics.volume.diffraction import Objective, Voxel, computed_psf
from ered_onnx._physics.volume.sampling import MOST_REACH
from ered_onnx._types import Array
from ered_onnx.errors import InputError

_STOKES = 0.92  # the exciting wavelength over the emitted one, of a usual dye
#: How far a computed PSF may reach across the axis, in radii of its central spot.
REACHES = {"widefield": (8.2, 11.5, 16.0, 22.0), "confocal": (3.0,)}


@dataclass(frozen=True)
class Optics:
    """None stands for what is not known. Wavelengths are in nm, and the pinhole in Airy units."""

    #: "widefield", "confocal" or a file's own name for another kind.
    microscope: str | None = None
    na: float | None = None
    immersion: float | None = None
    wavelength: float | None = None
    excitation: float | None = None
    pinhole: float | None = None

    @property
    def known(self) -> dict[str, str | float]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def missing(self) -> list[str]:
        """The names of what a PSF cannot be computed without."""
        return [x for x in ("microscope", "na", "wavelength", "immersion") if x not in self.known]

    def completed(self) -> "Optics":
        """With the usual excitation and pinhole, where a confocal microscope's are not known."""
        if self.microscope != "confocal":
            return replace(self, excitation=None, pinhole=None)
        assert self.wavelength
        excitation = self.excitation or round(_STOKES * self.wavelength)
        return replace(self, excitation=excitation, pinhole=self.pinhole or 1.0)

    @property
    def objective(self) -> Objective:
        assert self.na and self.immersion
        if self.na >= self.immersion:
            raise InputError(
                f"an NA of {self.na:g} needs an immersion with a higher index than "
                f"{self.immersion:g}: check --na and --immersion (oil is 1.515, water 1.333)"
            )
        return Objective(self.na, self.immersion)

    def spot(self) -> tuple[float, float]:
        """The radius of the PSF's central spot in µm, along the axis and across it."""
        assert self.wavelength
        wavelength = self.wavelength / 1000
        return self.objective.axial_radius(wavelength), self.objective.airy_radius(wavelength)

    def psf(self, voxel: Voxel, reach: float | None = None) -> Array:
        """Of `completed` optics, for voxels of this size in µm, by default to the least reach."""
        assert self.microscope and self.wavelength
        reach, (length, radius) = reach or REACHES[self.microscope][0], self.spot()
        along, across = max(max(reach / 2, 2.2) * length, 1.5 * reach * radius), reach * radius
        z, y, x = (
            min(max(round(extent / side), 1), most)
            for extent, side, most in zip((along, across, across), voxel, MOST_REACH, strict=True)
        )
        confocal = (
            (self.excitation / 1000, self.pinhole) if self.excitation and self.pinhole else None
        )
        return computed_psf(self.objective, self.wavelength / 1000, voxel, (z, y, x), confocal)


def positive(value: object, factor: float = 1.0) -> float | None:
    """A file's number times `factor`, or None if it is absent, not a number or not above 0."""
    try:
        number = float(value) * factor  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return float(f"{number:.7g}") if 0 < number < math.inf else None
