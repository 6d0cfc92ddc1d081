"""Lookup tables, which colour measured values on screen, and the other tags that ImageJ shows."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from ered_onnx._files.frames import Frame
from ered_onnx._files.output.samples import Output
from ered_onnx._types import Array

_COLOUR_MAP, _IMAGEJ = 320, 50839
_ENTRIES = 256
# The median second difference of a table's colours, in levels of 255, that rounding explains.
# The palettes of photographs have 4 or more.
_BEND = 2
_EVERYWHERE = ("Info", "Labels", "Ranges", "LUTs", "Properties")
_PLACED = ("ROI", "Overlays", "Plot")  # these hold positions in pixels


def with_colours(frame: Frame, page: Any, by_imagej: bool) -> Frame:
    """Apply the page's colour map if it is a palette, or keep it aside if it is a lookup table."""
    extras = page.tags.valueof(_IMAGEJ)
    if by_imagej and isinstance(extras, dict):
        frame = replace(frame, imagej=extras)
    stored, indexed = page.colormap, page.photometric == tifffile.PHOTOMETRIC.PALETTE
    if not indexed and np.shape(stored) != (3, _ENTRIES):
        return frame
    # Some programs store 8 bits in the 16 that TIFF has for a colour.
    table = np.transpose(stored if stored.max() < 256 else stored >> 8).astype(np.uint8)
    if len(table) == _ENTRIES and frame.samples == 1 and frame.colour == "grey":
        measured = (not indexed or _is_gradual(table)) if by_imagej else _is_tint(table)
        if measured and not (table == np.arange(_ENTRIES)[:, None]).all():
            return replace(frame, lookup=table)
    if not indexed:
        return frame
    return frame.with_palette(table if stored.max() < 256 or frame.dtype == np.uint8 else stored.T)


def _is_gradual(table: Array) -> bool:
    """Whether the colours follow a smooth curve. A short palette is padded with black."""
    used = table[: len(np.trim_zeros(table.max(1), "b"))].astype(int)
    return len(used) > _ENTRIES * 0.9 and np.median(abs(np.diff(used, 2, axis=0)).max(1)) <= _BEND


def _is_tint(table: Array) -> bool:
    """Whether the table rises evenly from black to one colour, as microscopes' exports do."""
    even = np.linspace(0, table[-1], _ENTRIES)
    return table[-1].max() == 255 > table[-1].min() and abs(table - even).max() <= 1


def losses(frame: Frame, resized: bool) -> list[str]:
    """What of ImageJ's tags a TIFF result will not keep, in words for a note."""
    placed = resized and any(name in (frame.imagej or {}) for name in _PLACED)
    return ["its ImageJ selections and overlays"] * placed


def page_options(output: Output) -> tuple[dict[str, Any], list[Any]]:
    """The arguments and the further tags with which tifffile writes the table and ImageJ's tags."""
    frame, tags = output.frame, list[Any]()
    if frame.imagej and frame.description.startswith("ImageJ="):
        names = _EVERYWHERE if output.resized else (*_EVERYWHERE, *_PLACED)
        kept = {name: frame.imagej[name] for name in names if name in frame.imagej}
        with suppress(TypeError, AttributeError):  # what is damaged only affects the display
            tags += tifffile.imagej_metadata_tag(kept, "<")
    if frame.lookup is None:
        return {}, tags
    colours = frame.lookup.T.astype(np.uint16) * 257
    if output.dtype == np.uint8:
        return {"photometric": "palette", "colormap": colours}, tags
    # For deeper values ImageJ stretches 256 colours over the range on display.
    return {}, [*tags, (_COLOUR_MAP, "H", colours.size, colours.ravel(), False)]
