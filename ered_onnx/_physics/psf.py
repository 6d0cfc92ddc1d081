"""The kinds of PSF. Arguments and files are arrays, which become one of these at the edge."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ered_onnx._physics.kernel_grid import grid_kernel, grid_of
from ered_onnx._physics.kernels import as_kernel, normalised
from ered_onnx._physics.radius_map import map_kernel, radii_of
from ered_onnx._types import Array
from ered_onnx.errors import InputError

#: Each subclass of `Psf`, by its `kind`.
KINDS: dict[str, type["Psf"]] = {}


@dataclass(frozen=True, eq=False)
class Psf(ABC):
    """A blur. Each of its kernels has odd sides and sum 1."""

    #: Its name in a report.
    kind: ClassVar[str]
    #: Whether it belongs to one scene, and so says nothing of the instrument's other images.
    of_scene: ClassVar[bool] = False

    values: Array

    def __init_subclass__(cls) -> None:
        KINDS[cls.kind] = cls

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    @property
    def kernel(self) -> Array:
        """The h×w or h×w×3 array by which one convolution applies it, or stands in for it."""
        return self.values

    @property
    def grey(self) -> Array:
        """The one h×w kernel that stands for it in estimates."""
        return self.kernel

    @property
    def blurs(self) -> bool:
        """Whether it is more than a single tap."""
        return self.kernel.size > 1

    def channel(self, number: int) -> "Psf":
        """Return the blur of one channel of a colour image."""
        return self

    def as_setting(self) -> Array:
        """Return it as the array that `Settings.kernel` holds."""
        return self.values

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, "values": self.values.tolist()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Read what `to_json` wrote, to the last bit. Values that were edited are normalised."""
        values = np.array(stored["values"], np.float64)
        clean = cls._checked(values)
        close = clean.shape == values.shape and np.allclose(clean, values, rtol=0, atol=1e-12)
        return cls(values if close else clean)

    @classmethod
    @abstractmethod
    def _checked(cls, values: Array) -> Array:
        """Return the values normalised, or raise an InputError if they are not of this kind."""


class PlainPsf(Psf):
    """One h×w kernel for the whole image and all its channels."""

    kind = "plain"

    @classmethod
    def _checked(cls, values: Array) -> Array:
        if values.ndim != 2:
            raise InputError("a plain PSF must be h×w")
        return normalised(values)


class ColourPsf(Psf):
    """h×w×3: a kernel for each of red, green and blue."""

    kind = "colour"

    @property
    def grey(self) -> Array:
        return self.values.mean(2)

    def channel(self, number: int) -> Psf:
        return PlainPsf(normalised(self.values[..., number]))

    @classmethod
    def _checked(cls, values: Array) -> Array:
        if values.ndim != 3:
            raise InputError("a colour PSF must be h×w×3")
        return normalised(values)


class PsfGrid(Psf):
    """rows×columns×h×w: a kernel for each of the image's equal cells."""

    kind = "grid"

    @property
    def kernel(self) -> Array:
        return self.values[len(self.values) // 2, self.values.shape[1] // 2]

    def as_setting(self) -> Array:
        return grid_kernel(self.values)

    @classmethod
    def _checked(cls, values: Array) -> Array:
        return np.array(grid_of(grid_kernel(values)))


class RadiusMap(PsfGrid):
    """rows×columns: the radius of the defocus in each of the image's equal cells, or 0."""

    kind = "radius-map"
    of_scene = True

    @cached_property
    def kernel(self) -> Array:
        return np.asarray(self.as_setting())

    def as_setting(self) -> Array:
        return map_kernel(self.values)

    @classmethod
    def _checked(cls, values: Array) -> Array:
        return np.array(map_kernel(values).radii)


def psf_of(array: Array) -> Psf:
    """Tell the kind of a PSF that is given as an array, and normalise it."""
    if (radii := radii_of(array)) is not None:
        return RadiusMap(radii)
    if (cells := grid_of(array)) is not None:
        return PsfGrid(cells)
    if np.ndim(array) == 4:
        return psf_of(grid_kernel(array))
    kernel = normalised(as_kernel(array))
    return ColourPsf(kernel) if kernel.ndim == 3 else PlainPsf(kernel)
