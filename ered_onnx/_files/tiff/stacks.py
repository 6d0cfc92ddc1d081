"""Updating the OME, ImageJ or tifffile description of a stack of pages for its result."""

import json
import re
from contextlib import suppress
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

import numpy as np

from ered_onnx._files.frames import Frame
from ered_onnx._files.output.samples import Output

_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "um": 1e-6, "nm": 1e-9, "Å": 1e-10}
_TYPES = {"float32": "float", "float64": "double"}


def ome_type(dtype: np.dtype) -> str:
    return _TYPES.get(dtype.name, dtype.name)


def is_ome(description: str) -> bool:
    return description.rstrip().endswith("OME>")


def losses(frame: Frame, resized: bool) -> list[str]:
    """The parts of the description that the result will not keep, in words for a note."""
    if not is_ome(frame.description):
        return []
    root = _ome(frame)
    if root is None:
        return ["its OME metadata, which is damaged or describes other pages than the result's"]
    return ["its OME regions"] if resized and _all(root, "ROI") else []


def description(output: Output) -> bytes | None:
    frame, text = output.frame, output.frame.description
    if is_ome(text):
        root = _ome(frame)
        return None if root is None else _updated_ome(root, output)
    if text.startswith("ImageJ="):
        return _updated_imagej(text, output).encode()
    with suppress(ValueError, LookupError, TypeError):
        return _updated_shape(json.loads(text), output).encode()
    return None if not text or text.startswith("shape=") else text.encode()


def _all(node: Any, name: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", name))


def _ome(frame: Frame) -> Any:
    """The root of the OME-XML, or None if it is damaged or cannot be made valid for the result."""
    try:
        root: Any = minidom.parseString(frame.description.encode()).documentElement
    except ExpatError:
        return None
    files = {node.getAttribute("FileName") for node in _all(root, "UUID")}
    coloured = frame.palette and frame.colour != "grey"
    return None if len(files) > 1 or coloured or not _all(root, "Pixels") else root


def _updated_ome(root: Any, output: Output) -> bytes:
    frame = output.frame
    # The result is another file, whatever it is called, and readers look for pages by these.
    stale = ["UUID", *(["ROI", "ROIRef"] if output.resized else [])]
    for node in (node for name in stale for node in _all(root, name)):
        node.parentNode.removeChild(node)
    if root.hasAttribute("UUID"):
        root.removeAttribute("UUID")
    for pixels in _all(root, "Pixels"):
        if pixels.hasAttribute("BigEndian"):
            pixels.setAttribute("BigEndian", "false")
        floated = output.dtype.kind == "f" and pixels.getAttribute("Type") not in _TYPES.values()
        if frame.maximum or frame.palette or frame.dtype != output.dtype or floated:
            pixels.setAttribute("Type", ome_type(output.dtype))
            pixels.setAttribute("SignificantBits", str(8 * output.dtype.itemsize))
        for axis, letter in enumerate("YX") if output.resized else ():
            with suppress(ValueError, KeyError):
                _resize(pixels, output, axis, letter)
    return root.ownerDocument.toxml("UTF-8")


def _resize(pixels: Any, output: Output, axis: int, letter: str) -> None:
    scale, length = output.grid.scale, (output.frame.height, output.frame.width)[axis]
    # The images of one file may differ in size, unless a window has made them alike.
    length = length if output.frame.reframed else int(pixels.getAttribute(f"Size{letter}"))
    pixels.setAttribute(f"Size{letter}", str(length * scale))
    size = float(pixels.getAttribute(f"PhysicalSize{letter}"))
    pixels.setAttribute(f"PhysicalSize{letter}", f"{size / scale:.12g}")
    shift = output.corner[axis] * size
    shift *= _METRES[pixels.getAttribute(f"PhysicalSize{letter}Unit") or "µm"]
    for plane in _all(pixels, "Plane"):
        # Without a unit, a position is in the stage's own frame of reference.
        if unit := _METRES.get(plane.getAttribute(f"Position{letter}Unit")):
            position = float(plane.getAttribute(f"Position{letter}")) + shift / unit
            plane.setAttribute(f"Position{letter}", f"{position:.12g}")


def _updated_imagej(text: str, output: Output) -> str:
    """Move ImageJ's origin, which is in pixels. Its pixel size is the TIFF's resolution."""

    def moved(found: re.Match[str]) -> str:
        origin = (float(found[2]) - output.corner["yx".index(found[1])]) * output.grid.scale
        return f"{found[1]}origin={origin}"

    text = re.sub(r"(?m)^([xy])origin=(-?\d+\.?\d*)$", moved, text)
    # The range of values on display is in stored numbers.
    rescaled = output.frame.maximum or output.frame.palette
    return re.sub(r"(?m)^(min|max)=.*\n?", "", text) if rescaled else text


def _updated_shape(account: Any, output: Output) -> str:
    shape, frame = account["shape"], output.frame
    account.pop("truncated", None)
    if frame.palette and frame.samples > 1:
        shape.append(frame.samples)
    channel_last = (frame.samples > 1 and not frame.planar) or shape[2:][-1:] == [1]
    end = len(shape) - channel_last
    shape[end - 2 : end] = output.height, output.width
    return json.dumps(account)
