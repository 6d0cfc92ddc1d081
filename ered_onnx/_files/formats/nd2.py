"""Nikon ND2, read by the nd2 package."""

from functools import partial
from typing import Any

from ered_onnx._extras import require
from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.microscopy.hyperstack import Channel, voxel_of
from ered_onnx._files.microscopy.series import Series, frames_of
from ered_onnx._physics.volume.optics import Optics, positive
from ered_onnx._types import Array

# The first of a channel's flags that is here names its microscope.
_MODALITIES = {
    "multiphoton": "MultiPhotonMicroscopy",
    "TIRF": "TotalInternalReflection",
    "SIM": "StructuredIllumination",
    "laserScanConfocal": "confocal",
    "spinningDiskConfocal": "confocal",
    "brightfield": "BrightField",
    "fluorescence": "widefield",
}


def _channel(described: Any) -> Channel:
    own, microscope = described.channel, described.microscope
    kinds = (kind for flag, kind in _MODALITIES.items() if flag in microscope.modalityFlags)
    # The pinhole is left open: the file lacks the magnification that would give it in Airy units.
    optics = Optics(
        next(kinds, None),
        positive(microscope.objectiveNumericalAperture),
        positive(microscope.immersionRefractiveIndex),
        positive(own.emissionLambdaNm),
        positive(own.excitationLambdaNm),
    )
    return Channel(own.name, (own.color.r, own.color.g, own.color.b), optics)


def read(source: Source) -> list[Frame]:
    require("nd2", "microscopy", f"the ND2 file {source.path}")
    import nd2

    file = source.stack.enter_context(nd2.ND2File(source.path))
    sizes = file.sizes
    if others := set(sizes) - set("PTCZYX"):
        raise ValueError(f"it is in colour or has a custom axis ({min(others)}); export it as TIFF")
    shape = tuple(sizes.get(axis, 1) for axis in "TCZYX")
    places = (tuple(loops.get(axis, 0) for axis in "PTZ") for loops in file.loop_indices)
    numbers = {place: number for number, place in enumerate(places)}

    def plane(position: int, time: int, channel: int, depth: int) -> Array:
        frame = file.read_frame(numbers[position, time, depth])
        return frame.reshape(-1, *shape[3:])[channel].copy()

    described = file.metadata.channels or []
    calibrated = described and all(described[0].volume.axesCalibrated)
    voxel = voxel_of(*map(positive, file.voxel_size()[::-1])) if calibrated else None
    periods = (getattr(loop.parameters, "periodMs", None) for loop in file.experiment)
    interval = positive(next(filter(None, periods), None), 1e-3)
    series = [
        Series(
            f"position {position + 1}" if "P" in sizes else "",
            shape,
            partial(plane, position),
            list(map(_channel, described)),
            *(voxel, interval, file.attributes.bitsPerComponentSignificant),
        )
        for position in range(sizes.get("P", 1))
    ]
    return frames_of(series, "ND2")


FORMAT = Format("ND2", (".nd2",), rb"\xda\xce\xbe\x0a", read)
