"""Georeferencing, no-data and masks, through rasterio."""

import re
import threading
from contextlib import ExitStack
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioError
from rasterio.rpc import RPC
from rasterio.transform import Affine
from rasterio.windows import Window

from ered_onnx._files.layers import Layer, quietly
from ered_onnx._files.results import Result
from ered_onnx._files.tiff import CACHE_BYTES, GEO_TAGS
from ered_onnx._types import Array

# Domains that describe the old file's storage, or that GDAL derives from other tags.
_DERIVED = re.compile("IMAGE_STRUCTURE|(DERIVED_)?SUBDATASETS|RPC|COLOR_PROFILE|EXIF|xml:.*")
_UNIT_KEY = re.compile(r"(.*[_ ])?(units?|unittype|scale|scaling)", re.IGNORECASE)

Domains = dict[str | None, dict[str, str]]


@dataclass(frozen=True)
class Band:
    name: str
    unit: str
    scale: float
    offset: float
    role: Any
    tags: Domains


@dataclass(frozen=True)
class Geo:
    """What GDAL knows of a raster besides its pixels."""

    crs: Any
    transform: Any
    gcps: tuple[list[Any], Any]
    rpcs: Any
    nodata: float | None
    tags: Domains
    bands: list[Band]  # empty for a palette, whose one band has become colours

    def labels(self, index: int) -> list[str]:
        """The texts that may state a band's units, the most trustworthy first."""
        labels, tags = [], list(self.tags[None].items())
        if self.bands:
            band = self.bands[index]
            labels, tags = [band.unit, band.name], [*band.tags[None].items(), *tags]
        return labels + [value for key, value in tags if _UNIT_KEY.fullmatch(key)]

    def tiff_tags(self, result: Result) -> list[Any]:
        """The result's TIFF tags, as GDAL encodes them for a one-pixel raster in memory."""
        with quietly(), rasterio.Env(), rasterio.MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                width=1,
                height=1,
                count=result.layer.samples,
                dtype="float32" if result.dtype == np.float16 else result.dtype.name,
                nodata=self.nodata,
                photometric="MINISBLACK",
                endianness="LITTLE",
            ) as stub:
                self._locate(stub, *result.layer.origin, result.scale)
                self._describe(stub, was_complex=result.layer.dtype.kind == "c")
            content = memory.read()
        with tifffile.TiffFile(BytesIO(content)) as tiff:
            tags = [tag.astuple() for tag in tiff.pages.first.tags if tag.code in GEO_TAGS]
        # tifffile pads the text that it has stripped with zeros, of which GDAL would warn.
        return [
            (code, kind, 0, value.rstrip(b"\0"), True)
            if kind == 2
            else (code, kind, n, value, True)
            for code, kind, n, value, _ in tags
            if isinstance(value, bytes)
        ]

    def _locate(self, stub: Any, row: int, col: int, scale: int) -> None:
        points, their_crs = self.gcps
        if points:
            moved = [
                GroundControlPoint((p.row - row) * scale, (p.col - col) * scale, p.x, p.y, p.z)
                for p in points
            ]
            stub.gcps = (moved, their_crs or rasterio.CRS())
        elif self.crs or not self.transform.is_identity:
            if self.crs:
                stub.crs = self.crs
            stub.transform = self.transform * Affine(1 / scale, 0, col, 0, 1 / scale, row)
        if self.rpcs:
            model = self.rpcs.to_dict()
            for axis, start in (("line", row), ("samp", col)):
                # RPCs count from the centre of the first pixel, the others from its corner.
                model[f"{axis}_off"] = (model[f"{axis}_off"] - start + 0.5) * scale - 0.5
                model[f"{axis}_scale"] *= scale
            stub.rpcs = RPC(**model)

    def _describe(self, stub: Any, was_complex: bool) -> None:
        for index, domains in enumerate([self.tags, *(band.tags for band in self.bands)]):
            for domain, tags in domains.items():
                # As keyword arguments, these two would collide with rasterio's own.
                named = {k.upper() if k in ("ns", "bidx") else k: v for k, v in tags.items()}
                stub.update_tags(index, ns=domain, **named)
        if self.bands:
            stub.descriptions = [band.name for band in self.bands]
            stub.units = ["amplitude" if was_complex else band.unit for band in self.bands]
            stub.scales = [band.scale for band in self.bands]
            stub.offsets = [band.offset for band in self.bands]
            stub.colorinterp = [band.role for band in self.bands]


def attach(layer: Layer, path: Path, page: int, stack: ExitStack) -> Layer:
    """The layer with its georeferencing and mask, and with its pixels read by GDAL."""
    # An absolute path cannot be taken for a URL.
    name = f"GTIFF_DIR:{page + 1}:{path.absolute()}" if page else path.absolute()
    with rasterio.Env():
        dataset = rasterio.open(name, driver="GTiff")
        stack.callback(dataset.close)
        geo = _geo(dataset, layer.palette)
        flags = dataset.mask_flag_enums[0]
    lock = threading.Lock()

    def fetch(method: Any, rows: slice, cols: slice, *bands: list[int]) -> Array:
        # Left alone, GDAL's cache grows to 5% of the machine's memory.
        with lock, rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES):
            try:
                return np.moveaxis(method(*bands, window=Window.from_slices(rows, cols)), 0, 2)
            except RasterioError as error:
                raise ValueError(f"it is damaged ({error.__cause__ or error})") from error

    layer = replace(layer, geo=geo)
    masked = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
    if masked or (layer.palette and MaskFlags.nodata in flags):
        layer = replace(layer, mask=lambda r, c: fetch(dataset.read_masks, r, c, [1]) > 0)
    # GDAL would turn CMYK into RGB, and leave a palette's indices as they are.
    if layer.palette or layer.colour == "cmyk":
        return layer
    return replace(layer, read=lambda rows, cols: fetch(dataset.read, rows, cols))


def _geo(dataset: Any, palette: bool) -> Geo:
    bands = [
        Band(
            dataset.descriptions[i] or "",
            dataset.units[i] or "",
            dataset.scales[i],
            dataset.offsets[i],
            dataset.colorinterp[i],
            _tags(dataset, i + 1),
        )
        for i in range(0 if palette else dataset.count)
    ]
    nodata = None if palette else dataset.nodata
    return Geo(
        dataset.crs, dataset.transform, dataset.gcps, dataset.rpcs, nodata, _tags(dataset, 0), bands
    )


def _tags(dataset: Any, band: int) -> Domains:
    domains = [name for name in dataset.tag_namespaces(band) if not _DERIVED.fullmatch(name)]
    return {
        domain: {
            key: value
            for key, value in dataset.tags(band, ns=domain).items()
            if not key.startswith("STATISTICS_")
        }
        for domain in (None, *domains)
    }
