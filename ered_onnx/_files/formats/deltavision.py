"""DeltaVision's .dv and .r3d, read by the mrc package."""

import re
from contextlib import suppress

import numpy as np

from ered_onnx._extras import require
from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, SharedFile, Source
from ered_onnx._files.microscopy.hyperstack import Channel, numbered, voxel_of
from ered_onnx._files.microscopy.series import Series, frames_of
from ered_onnx._physics.volume.optics import Optics, positive
from ered_onnx._types import Array

_HEADER = 1024  # bytes


def read(source: Source) -> list[Frame]:
    require("mrc", "microscopy", f"the DeltaVision file {source.path}")
    import mrc

    with mrc.DVFile(source.path) as file:
        header, sizes, dtype = file.hdr, file.sizes, file.dtype
    aperture = None
    with suppress(LookupError, TypeError):
        aperture = positive(re.findall(r"[xX]/ ?(\d?\.\d+)", header.lens)[0])
    # The file does not state the immersion, which its users match to each sample.
    wavelengths = [positive(getattr(header, f"wave{number}")) for number in range(1, 6)]
    channels = [
        Channel(f"{x:g} nm" if x else "", optics=Optics("widefield", aperture, wavelength=x))
        for x in wavelengths
    ]
    shape = tuple(sizes[axis] for axis in "TCZYX")
    numbers, shared = numbered("".join(sizes)[:3], sizes), SharedFile(source.file)
    length = shape[3] * shape[4] * dtype.itemsize

    # The package's memory map would stay resident.
    def plane(*place: int) -> Array:
        content = shared.read(_HEADER + header.ext_hdr_len + int(numbers[place]) * length, length)
        return np.frombuffer(content, dtype).reshape(shape[3:])

    voxel = voxel_of(*map(positive, (header.dz, header.dy, header.dx)))
    return frames_of([Series("", shape, plane, channels, voxel)], "DeltaVision")


FORMAT = Format("DeltaVision", (".dv", ".r3d"), rb"(?s).{96}(\xa0\xc0|\xc0\xa0)", read)
