"""The description of a hyperstack: planes at several depths, in several channels, over time."""

from dataclasses import dataclass, field

import numpy as np

from ered_onnx._physics.volume.diffraction import Voxel
from ered_onnx._physics.volume.optics import Optics
from ered_onnx._types import Array

#: Micrometres in each unit of length, as OME and ImageJ write them.
MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "nm": 1e-3, "Å": 1e-4} | dict.fromkeys(
    ("µm", "μm", "um", "micron", "microns", "\\u00B5m"), 1.0
)
#: The refractive index of each immersion, for files that only name it.
IMMERSIONS = {"air": 1.0, "dry": 1.0, "water": 1.333, "glycerol": 1.47, "oil": 1.515}


@dataclass(frozen=True)
class Channel:
    name: str = ""
    #: Red, green and blue, from 0 to 255.
    colour: tuple[int, int, int] | None = None
    optics: Optics = field(default_factory=Optics)


@dataclass(frozen=True)
class Hyperstack:
    #: T×C×Z: the number of each plane in its file, counting each sample of each frame.
    planes: Array
    channels: tuple[Channel, ...]
    name: str = ""
    voxel: Voxel | None = None
    #: Between time points, in seconds.
    interval: float | None = None
    #: How many bits the detector fills.
    bits: int | None = None
    #: False if the file has a pile of planes, and does not say that they are depths.
    stated: bool = True


def numbered(order: str, sizes: dict[str, int], first: int = 0) -> Array:
    """The `planes` of a hyperstack whose axes T, C and Z are stored in `order`, slowest first."""
    shape = [sizes.get(axis, 1) for axis in order]
    stored = np.arange(first, first + np.prod(shape)).reshape(shape)
    return stored.transpose([order.index(axis) for axis in "TCZ"])


def voxel_of(depth: float | None, height: float | None, width: float | None) -> Voxel | None:
    return (depth, height, width) if depth and height and width else None
