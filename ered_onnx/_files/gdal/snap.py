"""SNAP's products: NAME.dim describes the bands, which are ENVI rasters in NAME.data."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ered_onnx._files.disk import neighbours
from ered_onnx._files.frames import BAND, Frame, SnapBand, Source
from ered_onnx._files.gdal.reader import Raster, start
from ered_onnx._files.metadata.geo import Band, units_in
from ered_onnx._types import Array

# The names that SNAP gives to backscatter, and its units in each.
_UNITS = {
    r"(sigma0|gamma0|beta0|intensity|amplitude).*_db(_.*)?": "dB",
    r"(sigma0|gamma0|beta0|intensity).*": "intensity",
    r"amplitude.*": "amplitude",
}

#: The elements of a band's description in the .dim, by tag.
_Fields = dict[str, str]


def _descriptions(dim: Path) -> dict[str, _Fields]:
    """By the band's name, in the product's order."""
    bands = ElementTree.parse(dim).iter("Spectral_Band_Info")
    found = ({field.tag: (field.text or "").strip() for field in band} for band in bands)
    return {fields.get("BAND_NAME", ""): fields for fields in found}


def _band(frame: Frame) -> Band:
    assert frame.geo
    return frame.geo.bands[0]


def _described(frame: Frame, name: str, fields: _Fields) -> Frame:
    """Add a band's name, units and nodata value, which its ENVI header lacks."""
    if not frame.geo or len(frame.geo.bands) != 1:
        return frame
    named = (units for pattern, units in _UNITS.items() if re.fullmatch(pattern, name.lower()))
    unit = next(named, fields.get("PHYSICAL_UNIT", _band(frame).unit))
    used = fields.get("NO_DATA_VALUE_USED", "").lower() == "true"
    nodata = float(fields["NO_DATA_VALUE"]) if used else frame.nodata
    bands = [replace(_band(frame), name=name, unit=unit)]
    return replace(frame, geo=replace(frame.geo, bands=bands, nodata=nodata))


def describe_band(frame: Frame, path: Path) -> Frame:
    """For one .img of a .data folder, which may have lost its .dim."""
    fields: _Fields = {}
    with suppress(OSError, ElementTree.ParseError):
        fields = _descriptions(path.absolute().parent.with_suffix(".dim")).get(path.stem, {})
    return _described(frame, path.stem, fields)


def read(source: Source) -> list[Frame]:
    """The bands as one frame for each size. For despeckling, only those of backscatter."""
    session, described = start(source), _descriptions(source.path)
    files = {file.stem: file.absolute() for file in neighbours.dimap_bands(source.path)}
    bands = {}
    for name in dict.fromkeys([*described, *files]):
        fields = described.get(name, {})
        if name in files:
            frame = Raster(session, str(files[name]), ["ENVI"]).frame()
            frame = _described(frame, name, fields)
            stored = SnapBand(files[name], frame.dtype, frame.nodata)
            bands[name] = replace(frame, snap_bands=(stored,))
        elif fields.get("VIRTUAL_BAND", "").lower() != "true":
            raise ValueError(f"its band {name}.img is missing")
    kept, unused = _backscatter(bands) if source.radar else ([], [])
    whole = " (a .dim keeps them)" * all(frame.snap_bands for frame in kept)
    dropped = (*(f"the band {x}" for x in unused), f"SNAP's metadata and tie-point grids{whole}")
    sizes = groupby(kept or bands.values(), lambda frame: (frame.height, frame.width))
    return [replace(_stacked(list(alike)), dropped=dropped) for _, alike in sizes]


def _backscatter(bands: dict[str, Frame]) -> tuple[list[Frame], list[str]]:
    """The bands to despeckle, as opposed to angles and heights, and the names of the others."""
    if real := {name: x for name, x in bands.items() if units_in(_band(x).unit)}:
        return list(real.values()), [name for name in bands if name not in real]
    pairs = [name[2:] for name in bands if name.startswith("i_") and f"q{name[1:]}" in bands]
    unused = [name for name in bands if pairs and name[2:] not in pairs]
    return [_complex(name, bands[f"i_{name}"], bands[f"q_{name}"]) for name in pairs], unused


def _complex(name: str, i: Frame, q: Frame) -> Frame:
    assert i.geo
    return replace(
        i,
        dtype=np.dtype(np.complex64),
        snap_bands=(),
        read=lambda r, c: i.read(r, c).astype(np.float32) + 1j * q.read(r, c).astype(np.float32),
        geo=replace(i.geo, nodata=None, bands=[replace(_band(i), name=name, unit="")]),
    )


def _stacked(frames: Sequence[Frame]) -> Frame:
    """One frame with these as its bands. If their nodata values differ, NaN replaces them."""
    first, mixed = frames[0], len({str(frame.nodata) for frame in frames}) > 1
    dtype = np.result_type(*(frame.dtype for frame in frames), *[np.float32] * mixed)

    def band(frame: Frame, rows: slice, cols: slice) -> Array:
        values = frame.read(rows, cols).astype(dtype, copy=False)
        return np.where(values == frame.nodata, np.nan, values) if mixed else values

    assert first.geo
    nodata = np.nan if mixed else first.nodata
    return replace(
        first,
        dtype=dtype,
        read=lambda rows, cols: np.dstack([band(frame, rows, cols) for frame in frames]),
        extras=(BAND,) * (len(frames) - 1),
        snap_bands=tuple(band for frame in frames for band in frame.snap_bands),
        planar=len(frames) > 1,
        geo=replace(first.geo, bands=[_band(frame) for frame in frames], nodata=nodata),
    )
