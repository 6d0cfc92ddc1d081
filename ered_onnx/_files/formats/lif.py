"""Leica LIF, read by liffile."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ered_onnx._extras import require
from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.microscopy.hyperstack import IMMERSIONS, Channel, voxel_of
from ered_onnx._files.microscopy.series import Series, frames_of
from ered_onnx._physics.volume.optics import Optics, positive
from ered_onnx._types import Array

_COLOURS = {
    **{"Red": (255, 0, 0), "Green": (0, 255, 0), "Blue": (0, 0, 255), "Gray": (255, 255, 255)},
    **{"Cyan": (0, 255, 255), "Magenta": (255, 0, 255), "Yellow": (255, 255, 0)},
}
_SETTINGS = {"ATLConfocalSettingDefinition": "confocal", "ATLCameraSettingDefinition": "widefield"}


def _detected(settings: Element) -> Iterator[float | None]:
    """The wavelength that each active detector or filter cube of one scan passes."""
    bands = {band.get("Channel"): band for band in settings.iter("MultiBand")}
    for detector in settings.iter("Detector"):
        if detector.get("IsActive") == "1":
            band = bands.get(detector.get("Channel"), Element("MultiBand"))
            yield positive(float(band.get("LeftWorld", 0)) + float(band.get("RightWorld", 0)), 0.5)
    for cube in settings.iter("WideFieldChannelInfo"):
        yield positive(cube.get("EmissionWavelength"))


def _channels(image: Element) -> list[Channel]:
    described = image.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    main = next(
        (x for x in image.iterfind("./Data/Image/Attachment/*") if x.tag in _SETTINGS), None
    )
    main = Element("none") if main is None else main
    scans = image.findall("./Data/Image/Attachment//LDM_Block_Sequential_List/*") or [main]
    wavelengths = [wavelength for scan in scans for wavelength in _detected(scan)]
    if len(wavelengths) != len(described):
        wavelengths = [None] * len(described)
    index = positive(main.get("RefractionIndex"))
    immersion = index or IMMERSIONS.get(main.get("Immersion", "").lower())
    aperture, pinhole = (positive(main.get(name)) for name in ("NumericalAperture", "PinholeAiry"))
    return [
        Channel(
            colour=_COLOURS.get(node.get("LUTName", "")),
            optics=Optics(_SETTINGS.get(main.tag), aperture, immersion, wavelength, None, pinhole),
        )
        for node, wavelength in zip(described, wavelengths, strict=True)
    ]


def _plane(image: Any, outer: dict[str, int], *place: int) -> Array:
    indices = outer | dict(zip("TCZ", place, strict=True))
    return image.frame(**{axis: index for axis, index in indices.items() if axis in image.sizes})


def _step(image: Any, axis: str, factor: float) -> float | None:
    places = image.coords.get(axis, ())
    return positive(abs(places[1] - places[0]), factor) if len(places) > 1 else None


def _series(image: Any) -> Iterator[Series]:
    """One for each tile of a mosaic, and each step along any other axis."""
    if image.is_flim or tuple(image.sizes)[-2:] != ("Y", "X"):
        raise ValueError(f"its {image.name} is not made of grey XY planes; export a series as TIFF")
    others = {axis: size for axis, size in image.sizes.items() if axis not in "TCZYX"}
    bits = image.xml_element.find(".//ChannelDescription").get("Resolution")
    for place in np.ndindex(*others.values()):
        outer = dict(zip(others, place, strict=True))
        yield Series(
            " ".join([image.name, *(f"{axis}{index + 1}" for axis, index in outer.items())]),
            tuple(image.sizes.get(axis, 1) for axis in "TCZYX"),
            partial(_plane, image, outer),
            _channels(image.xml_element),
            voxel_of(*(_step(image, axis, 1e6) for axis in "ZYX")),
            _step(image, "T", 1),
            int(bits) if bits else None,
        )


def read(source: Source) -> list[Frame]:
    require("liffile", "microscopy", f"the LIF file {source.path}")
    import liffile

    file = source.stack.enter_context(liffile.LifFile(source.file))
    return frames_of([series for image in file.images for series in _series(image)], "LIF")


FORMAT = Format("LIF", (".lif",), rb"(?s)p\0\0\0.{4}\*.{4}<\0L\0M\0S", read)
