"""Zeiss CZI, read by Zeiss's pylibCZIrw."""

from functools import partial
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ered_onnx._extras import require
from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.microscopy.hyperstack import IMMERSIONS, Channel, voxel_of
from ered_onnx._files.microscopy.ome import microscope_of
from ered_onnx._files.microscopy.series import Series, frames_of
from ered_onnx._physics.volume.optics import Optics, positive
from ered_onnx._types import Array


def _channels(root: Element) -> list[Channel]:
    used = root.find(".//Image/ObjectiveSettings/ObjectiveRef")
    objectives = root.findall(".//Instrument/Objectives/Objective")
    objectives = [x for x in objectives if used is None or x.get("Id") == used.get("Id")]
    lens = objectives[0] if len(objectives) == 1 else Element("Objective")
    immersion = (
        positive(root.findtext(".//Image/ObjectiveSettings/RefractiveIndex"))
        or positive(lens.findtext("ImmersionRefractiveIndex"))
        or IMMERSIONS.get(lens.findtext("Immersion", "").lower())
    )
    shown = root.findall(".//DisplaySetting/Channels/Channel")
    channels = []
    for number, node in enumerate(root.iterfind(".//Image/Dimensions/Channels/Channel")):
        # Airyscan's images have been through a deconvolution of their own.
        airyscan = "airyscan" in node.findtext("ChannelType", "").lower()
        kind = "Airyscan" if airyscan else microscope_of(node.findtext("AcquisitionMode"))
        optics = Optics(
            "BrightField" if node.findtext("IlluminationType") == "Transmitted" else kind,
            positive(lens.findtext("LensNA")),
            immersion,
            positive(node.findtext("EmissionWavelength")),
            positive(node.findtext("ExcitationWavelength")),
            positive(node.findtext("PinholeSizeAiry")),
        )
        code = (shown[number] if number < len(shown) else node).findtext("Color", "")
        red, green, blue = bytes.fromhex(code[-6:] if len(code) > 6 else "ffffff")
        channels.append(Channel(node.get("Name", ""), (red, green, blue), optics))
    return channels


def _plane(file: Any, scene: int | None, *place: int) -> Array:
    bounds = file.total_bounding_box
    plane = {a: bounds.get(a, (0,))[0] + n for a, n in zip("TCZ", place, strict=True)}
    return file.read(plane=plane, scene=scene).squeeze(2)


def read(source: Source) -> list[Frame]:
    require("pylibCZIrw", "microscopy", f"the CZI file {source.path}")
    from pylibCZIrw import czi

    file = source.stack.enter_context(czi.open_czi(str(source.path.absolute())))
    sizes = {axis: stop - start for axis, (start, stop) in file.total_bounding_box.items()}
    if others := [axis for axis, size in sizes.items() if size > 1 and axis not in "TCZYX"]:
        raise ValueError(f"it has several views or phases (axis {others[0]}); export one as TIFF")
    if any(kind.startswith("Bgr") for kind in file.pixel_types.values()):
        raise ValueError("it is from a colour camera; export it as TIFF")
    root = ElementTree.fromstring(file.raw_metadata)
    sides = (root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "ZYX")
    voxel = voxel_of(*(positive(side, 1e6) for side in sides))
    interval = positive(root.findtext(".//Dimensions/T/Positions/Interval/Increment"))
    bits = int(positive(root.findtext(".//Image/ComponentBitCount")) or 0) or None
    scenes = file.scenes_bounding_rectangle_no_pyramid
    series = [
        Series(
            f"scene {scene + 1}" if len(scenes) > 1 else "",
            (*(sizes.get(axis, 1) for axis in "TCZ"), box.h, box.w),
            partial(_plane, file, scene),
            _channels(root),
            *(voxel, interval, bits),
        )
        for scene, box in (scenes or {None: file.total_bounding_rectangle_no_pyramid}).items()
    ]
    return frames_of(series, "CZI")


FORMAT = Format("CZI", (".czi",), rb"ZISRAWFILE", read)
