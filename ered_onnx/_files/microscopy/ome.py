"""Hyperstacks from OME-XML, and OME-XML from hyperstacks."""

from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ered_onnx._files.frames import Frame
from ered_onnx._files.microscopy.hyperstack import (
    IMMERSIONS,
    MICROMETRES,
    Channel,
    Hyperstack,
    numbered,
    voxel_of,
)
from ered_onnx._files.tiff.stacks import ome_type
from ered_onnx._physics.volume.optics import Optics, positive
from ered_onnx._text import printable

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {"widefield": "WideField", "confocal": "LaserScanningConfocalMicroscopy"}
# Annotations: OME's own pinhole size needs magnifications that it lacks, and its modes are few.
_PINHOLE, _MICROSCOPE = "PinholeSizeAiry", "Microscope"
_SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}


def microscope_of(mode: str | None) -> str | None:
    """The kind of microscope, from OME's name for an acquisition mode, which Zeiss also uses."""
    if mode in (None, "", "Other"):
        return None
    return "widefield" if mode == "WideField" else "confocal" if "Confocal" in mode else mode


def _length(node: Element, name: str, unit: str) -> float | None:
    """An attribute in `unit`, which is also its default one."""
    stated = MICROMETRES.get(node.get(f"{name}Unit", unit), 0)
    return positive(node.get(name), stated / MICROMETRES[unit])


def _by_id(root: Element, kind: str, reference: Element | None) -> Element | None:
    wanted = None if reference is None else reference.get("ID")
    return next((x for x in root.iterfind(f".//{{*}}{kind}") if x.get("ID") == wanted), None)


def _channel(root: Element, image: Element, node: Element) -> Channel:
    settings = image.find("{*}ObjectiveSettings")
    objective = _by_id(root, "Objective", settings)
    lens = {} if objective is None else objective.attrib
    index = None if settings is None else positive(settings.get("RefractiveIndex"))
    notes = _by_id(root, "MapAnnotation", node.find("{*}AnnotationRef"))
    noted = {} if notes is None else {x.get("K"): x.text for x in notes.iterfind(".//{*}M")}
    optics = Optics(
        microscope_of(noted.get(_MICROSCOPE) or node.get("AcquisitionMode")),
        positive(lens.get("LensNA")),
        index or IMMERSIONS.get(lens.get("Immersion", "").lower()),
        _length(node, "EmissionWavelength", "nm"),
        _length(node, "ExcitationWavelength", "nm"),
        positive(noted.get(_PINHOLE)),
    )
    red, green, blue, _ = (int(node.get("Color", -1)) % 2**32).to_bytes(4)
    return Channel(node.get("Name", ""), (red, green, blue) if node.get("Color") else None, optics)


def _planes(pixels: Element, first: int, samples: int) -> Any:
    """The samples of one frame are neighbouring channels."""
    sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in "TCZ"}
    sizes["C"] //= samples
    order = pixels.attrib["DimensionOrder"][:1:-1]
    in_order = numbered(order, sizes)
    frames = np.arange(first, first + in_order.size)
    for block in pixels.iterfind("{*}TiffData"):
        if "IFD" in block.attrib:
            start = in_order[tuple(int(block.get(f"First{axis}", 0)) for axis in "TCZ")]
            run = frames[start : start + int(block.get("PlaneCount", 1))]
            run[:] = int(block.attrib["IFD"]) + np.arange(len(run))
    planes = samples * frames[in_order][:, :, None] + np.arange(samples)[:, None]
    return planes.reshape(sizes["T"], -1, sizes["Z"])


def parsed(description: str, frames: Sequence[Frame]) -> list[Hyperstack]:
    """One for each image of the XML. Raises ValueError or a LookupError if it is damaged."""
    try:
        root = ElementTree.fromstring(description.encode())
    except ElementTree.ParseError as error:
        raise ValueError(str(error)) from error
    found, first, samples = [], 0, frames[0].samples
    for image in root.iterfind("{*}Image"):
        [pixels] = image.findall("{*}Pixels")
        count = np.prod([float(pixels.attrib[f"Size{axis}"]) for axis in "TCZ"]) / samples
        if not 0 < count <= len(frames) - first:
            raise ValueError("it describes other planes than the file's")
        planes, first = _planes(pixels, first, samples), first + int(count)
        channels = [_channel(root, image, node) for node in pixels.iterfind("{*}Channel")]
        seconds = _SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
        found.append(
            Hyperstack(
                planes,
                tuple(
                    channels if len(channels) == planes.shape[1] else [Channel()] * planes.shape[1]
                ),
                image.get("Name", ""),
                voxel_of(*(_length(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX")),
                positive(pixels.get("TimeIncrement"), seconds),
                int(pixels.get("SignificantBits", 0)) or None,
            )
        )
    return found


def _add(parent: Element, tag: str, values: Mapping[str, object] | None = None) -> Element:
    stated = {name: x for name, x in (values or {}).items() if x not in (None, "")}
    return SubElement(parent, tag, {name: printable(str(x)) for name, x in stated.items()})


def _add_channel(pixels: Element, notes: Element, label: str, channel: Channel) -> None:
    optics, colour = channel.optics, channel.colour
    node = _add(
        pixels,
        "Channel",
        {
            "ID": f"Channel:{label}",
            "Name": channel.name,
            "SamplesPerPixel": 1,
            "Color": colour and int.from_bytes(bytes([*colour, 255]), signed=True),
            "AcquisitionMode": _MODES.get(optics.microscope or ""),
            "EmissionWavelength": optics.wavelength,
            "ExcitationWavelength": optics.excitation,
        },
    )
    unusual = None if optics.microscope in _MODES else optics.microscope
    if noted := {k: x for k, x in ((_PINHOLE, optics.pinhole), (_MICROSCOPE, unusual)) if x}:
        identity = {"ID": f"Annotation:{label}"}
        _add(node, "AnnotationRef", identity)
        values = _add(_add(notes, "MapAnnotation", identity), "Value")
        for key, value in noted.items():
            _add(values, "M", {"K": key}).text = printable(str(value))


def described(stacks: Sequence[Hyperstack], frames: Sequence[Frame]) -> str:
    """The OME-XML of a TIFF that has these frames, each of one sample."""
    root, notes = Element("OME", xmlns=_SCHEMA), Element("StructuredAnnotations")
    instrument = _add(root, "Instrument", {"ID": "Instrument:0"})
    for number, stack in enumerate(stacks):
        image = _add(root, "Image", {"ID": f"Image:{number}", "Name": stack.name})
        optics, lens = stack.channels[0].optics, {"ID": f"Objective:{number}"}
        _add(instrument, "Objective", lens | {"LensNA": optics.na})
        _add(image, "InstrumentRef", instrument.attrib)
        _add(image, "ObjectiveSettings", lens | {"RefractiveIndex": optics.immersion})
        frame, planes = frames[stack.planes.flat[0]], stack.planes
        strides = [np.diff(planes, axis=axis).max(initial=0) or np.inf for axis in range(3)]
        values = {
            "ID": f"Pixels:{number}",
            "DimensionOrder": "XY" + "".join("TCZ"[axis] for axis in np.argsort(strides)),
            "Type": ome_type(frame.dtype),
            "SignificantBits": stack.bits,
            "TimeIncrement": stack.interval,
        }
        sizes = (*planes.shape, frame.height, frame.width)
        values |= {f"Size{axis}": side for axis, side in zip("TCZYX", sizes, strict=True)}
        values |= {f"PhysicalSize{a}": x for a, x in zip("ZYX", stack.voxel or (), strict=False)}
        pixels = _add(image, "Pixels", values)
        for index, channel in enumerate(stack.channels):
            _add_channel(pixels, notes, f"{number}:{index}", channel)
        _add(pixels, "TiffData", {"IFD": planes.min(), "PlaneCount": planes.size})
    root.extend([notes] if len(notes) else [])
    return (
        '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii").decode()
    )
