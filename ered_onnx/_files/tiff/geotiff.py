"""The tags that make a TIFF a GeoTIFF."""

from contextlib import closing
from io import BytesIO
from typing import Any

import numpy as np
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import Affine

from ered_onnx._files.gdal.session import Session
from ered_onnx._files.metadata.geo import GEO_TAGS, UNIT_KEY, UNIT_LABELS, Geo, units_in
from ered_onnx._files.output.samples import Output


def tags(output: Output, geo: Geo) -> list[Any]:
    """The result's TIFF tags, as GDAL encodes them for a one-pixel raster in memory."""
    with closing(Session()) as session:
        # Left to convert to PixelIsPoint, some versions move control points the wrong way.
        content = session.run(lambda: _one_pixel_geotiff(output, geo), GTIFF_POINT_GEO_IGNORE="YES")
    with tifffile.TiffFile(BytesIO(content)) as tiff:
        found = [tag.astuple() for tag in tiff.pages.first.tags if tag.code in GEO_TAGS]
    # tifffile pads the text that it has stripped with zeros, of which GDAL would warn.
    return [
        (code, kind, 0, value.rstrip(b"\0"), True) if kind == 2 else (code, kind, n, value, True)
        for code, kind, n, value, _ in found
        if isinstance(value, bytes)
    ]


def _one_pixel_geotiff(output: Output, geo: Geo) -> bytes:
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=1,
            height=1,
            count=output.frame.samples,
            dtype="float32" if output.dtype == np.float16 else output.dtype.name,
            nodata=geo.nodata,
            photometric="MINISBLACK",
            endianness="LITTLE",
        ) as stub:
            _locate(stub, geo, output)
            _describe(stub, geo, output.new_units)
        return memory.read()


def _locate(stub: Any, geo: Geo, output: Output) -> None:
    scale, (row, col) = output.grid.scale, output.corner
    # PixelIsPoint counts from the centre of the first pixel.
    half = 0.5 / scale if geo.tags[None].get("AREA_OR_POINT", "").lower() == "point" else 0
    top, left = row + half, col + half
    points, their_crs = geo.gcps
    if points:
        moved = [
            GroundControlPoint((p.row - top) * scale, (p.col - left) * scale, p.x, p.y, p.z)
            for p in points
        ]
        stub.gcps = (moved, their_crs or rasterio.CRS())
    elif geo.crs or not geo.transform.is_identity:
        if geo.crs:
            stub.crs = geo.crs
        stub.transform = geo.transform * Affine(1 / scale, 0, left, 0, 1 / scale, top)
    if geo.rpcs:
        model = geo.rpcs.to_dict()
        for axis, start in (("line", row), ("samp", col)):
            # RPCs count from the centre of the first pixel, the others from its corner.
            model[f"{axis}_off"] = (model[f"{axis}_off"] - start + 0.5) * scale - 0.5
            model[f"{axis}_scale"] *= scale
        stub.rpcs = RPC(**model)


def _describe(stub: Any, geo: Geo, units: str | None) -> None:
    label = UNIT_LABELS[units] if units else None
    for index, domains in enumerate([geo.tags, *(band.tags for band in geo.bands)]):
        for domain, tags in domains.items():
            # As keyword arguments, these two would collide with rasterio's own.
            named = {k.upper() if k in ("ns", "bidx") else k: v for k, v in tags.items()}
            for key in filter(UNIT_KEY.fullmatch, named):
                named[key] = label if label and units_in(named[key]) else named[key]
            stub.update_tags(index, ns=domain, **named)
    if geo.bands:
        stub.descriptions = [band.name for band in geo.bands]
        stub.units = [label or band.unit for band in geo.bands]
        stub.scales = [band.scale for band in geo.bands]
        stub.offsets = [band.offset for band in geo.bands]
        stub.colorinterp = [band.role for band in geo.bands]
