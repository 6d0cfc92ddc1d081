"""Rasters as GDAL reads them, through rasterio."""

import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import CRSError, RasterioError
from rasterio.windows import Window

from ered_onnx._files.disk import neighbours
from ered_onnx._files.frames import ALPHA, BAND, Frame, Reader, Source
from ered_onnx._files.gdal.session import Session, check_sources
from ered_onnx._files.limits import check_size
from ered_onnx._files.metadata.geo import Band, Domains, Geo
from ered_onnx._types import Array

# Domains that describe the old file's storage, or that GDAL derives from other tags.
_DERIVED = re.compile("IMAGE_STRUCTURE|(DERIVED_)?SUBDATASETS|RPC|COLOR_PROFILE|EXIF|ENVI")
# Domains that a GeoTIFF cannot hold, or that point into other files.
_NOT_CARRIED = re.compile("GEOLOCATION|(xml|json):.*")
_STALE_KEYS = ("STATISTICS_", "EXIF_", "_Netcdf4")
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
_PHOTOGRAPHS = ["PNG", "JPEG", "BMP", "GIF", "WEBP", "JP2OpenJPEG", "PNM", "TGA", "AVIF"]
_MAX_PARTS = 64


class Raster:
    """One GDAL dataset: a file, a TIFF page, or a netCDF variable."""

    def __init__(self, session: Session, name: str, drivers: list[str] | None = None) -> None:
        self._session, self._name, self._drivers = session, name, drivers

    @property
    def _dataset(self) -> Any:
        return self._session.dataset(self._name, self._drivers)

    def describe(self, frame: Frame, own_pixels: bool) -> Frame:
        """Add GDAL's metadata to another library's frame, and with `own_pixels` its reader."""
        return self._session.run(lambda: self._described(frame, own_pixels))

    def frame(self) -> Frame:
        return self._session.run(self._frame)

    def _frame(self) -> Frame:
        dataset = self._dataset
        check_size(dataset.height, dataset.width)
        _check_length(dataset)
        rgb = tuple(dataset.colorinterp[:3]) == _RGB
        roles = dataset.colorinterp[3 if rgb else 1 :]
        frame = Frame(
            dataset.height,
            dataset.width,
            _type(dataset),
            self._reader(_samples),
            "rgb" if rgb else "grey",
            tuple(ALPHA if role == ColorInterp.alpha else BAND for role in roles),
            planar=dataset.count > 1 and not rgb,
        )
        if dataset.colorinterp[0] == ColorInterp.palette and frame.dtype.kind == "u":
            table = np.zeros((1 << min(8 * frame.dtype.itemsize, 16), 3), np.uint8)
            for index, colour in dataset.colormap(1).items():
                table[index] = colour[:3]
            frame = frame.with_palette(table)
        return self._described(frame, own_pixels=False)

    def _described(self, frame: Frame, own_pixels: bool) -> Frame:
        dataset = self._dataset
        same_bands = dataset.count == frame.samples and not frame.palette
        geo, flags = _geo(dataset, same_bands), dataset.mask_flag_enums[0]
        left = [f"its {n} metadata" for n in dataset.tag_namespaces() if _NOT_CARRIED.fullmatch(n)]
        left = [name for name in left if not (frame.xmp and "XMP" in name)]
        if geo.gcps[0] and not geo.transform.is_identity:
            geo, left = replace(geo, gcps=([], None)), [*left, "control points beside a transform"]
        frame = replace(frame, geo=geo, dropped=(*frame.dropped, *left))
        masked = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
        if masked or (not same_bands and MaskFlags.nodata in flags):
            frame = replace(frame, mask=self._reader(lambda d, w: d.read_masks([1], window=w) > 0))
        if not own_pixels:
            return frame
        dtype = _type(dataset) if _has_mixed_nodata(dataset) else frame.dtype
        return replace(frame, read=self._reader(_samples), dtype=dtype)

    def _reader(self, take: Any) -> Reader:
        dataset = self._dataset
        tall = dataset.block_shapes[0][0]
        size = tall * dataset.width * dataset.count * _type(dataset).itemsize

        def read(rows: slice, cols: slice) -> Array:
            blocks = range(rows.start // tall, -(-rows.stop // tall))
            self._session.limit_cache(self._name, blocks, size)
            try:
                return np.moveaxis(take(self._dataset, Window.from_slices(rows, cols)), 0, 2)
            except RasterioError as error:
                raise ValueError(f"it is damaged ({error.__cause__ or error})") from error

        return lambda rows, cols: self._session.run(lambda: read(rows, cols))


def start(source: Source) -> Session:
    return source.stack.enter_context(closing(Session()))


def read(source: Source, drivers: list[str] | None = None) -> list[Frame]:
    """A frame for each raster in the file. No frames if GDAL does not know it."""
    # An absolute path cannot be taken for a URL.
    session, path = start(source), source.path.absolute()

    def names() -> list[str]:
        check_sources(path)
        try:
            dataset = session.dataset(str(path), drivers)
        except RasterioError as error:
            if re.search("not recognized as", str(error)):
                return []
            raise ValueError(error) from error
        parts = dataset.tags(ns="SUBDATASETS")
        parts = [name for key, name in parts.items() if key.endswith("_NAME")]
        if not dataset.count and not 0 < len(parts) <= _MAX_PARTS:
            raise ValueError(f"it holds {len(parts)} rasters; name one of them in a VRT")
        return [str(path)] if dataset.count else parts

    frames = [Raster(session, name, drivers).frame() for name in session.run(names)]
    for frame in frames[-1:]:
        frame.read(slice(frame.height - 1, frame.height), slice(0, 1))
    return frames


def locate(frame: Frame, source: Source) -> Frame:
    """Add the georeferencing of its sidecars to the frame of a PNG, JPEG or the like."""
    session, path = start(source), source.path.absolute()
    try:
        frame = Raster(session, str(path), _PHOTOGRAPHS).describe(frame, own_pixels=False)
    except RasterioError:
        unread = set(neighbours.geographic(path)) - set(neighbours.world_files(path))
        frame = replace(frame, dropped=(*frame.dropped, *sorted(file.name for file in unread)))
    geo = frame.geo or Geo(None, rasterio.Affine.identity(), ([], None), None, None, {None: {}}, [])
    # GDAL reads world files for only some formats.
    for file in neighbours.world_files(path)[:1] if geo.transform.is_identity else ():
        geo = replace(geo, transform=_world(file))
    return with_prj(replace(frame, geo=geo), path, session)


def with_prj(frame: Frame, path: Path, session: Session) -> Frame:
    """The frame with the CRS of the .prj beside its world file, which GDAL leaves unread."""
    geo, found = frame.geo, neighbours.world_files(path) and neighbours.projection_files(path)
    if not found or not geo or geo.crs:
        return frame
    text = found[0].read_text("utf-8-sig", "replace")
    try:
        return replace(frame, geo=replace(geo, crs=session.run(lambda: CRS.from_wkt(text))))
    except CRSError:
        return replace(frame, dropped=(*frame.dropped, f"{found[0].name}, which is not WKT"))


def files(path: Path) -> list[Path]:
    """Every file that GDAL would open for this raster."""

    def listed() -> list[Path]:
        check_sources(path)
        return [Path(name) for name in session.dataset(str(path.absolute())).files]

    with closing(Session()) as session:
        return session.run(listed)


def _world(file: Path) -> Any:
    try:
        a, d, b, e, x, y = map(float, file.read_text("utf-8-sig").replace(",", ".").split()[:6])
    except ValueError:
        raise ValueError(f"its world file {file.name} does not hold six numbers") from None
    # A world file gives the centre of the first pixel.
    return rasterio.Affine(a, b, x - (a + b) / 2, d, e, y - (d + e) / 2)


def _has_mixed_nodata(dataset: Any) -> bool:
    """Whether bands differ in their nodata value. GeoTIFF has only one, so NaN replaces them."""
    return len(set(map(str, dataset.nodatavals))) > 1


def _type(dataset: Any) -> np.dtype:
    names = [name.replace("complex_int16", "complex64") for name in dataset.dtypes]
    return np.result_type(*names, *(["float32"] if _has_mixed_nodata(dataset) else []))


def _samples(dataset: Any, window: Any) -> Array:
    if not _has_mixed_nodata(dataset):
        if len(set(dataset.dtypes)) == 1:
            return dataset.read(window=window)
        return np.array([dataset.read(i, window=window) for i in dataset.indexes])
    bands = [dataset.read(i, window=window, masked=True) for i in dataset.indexes]
    return np.array([band.astype(_type(dataset)).filled(np.nan) for band in bands])


def _check_length(dataset: Any) -> None:
    """GDAL reads zeros beyond the end of an ENVI file."""
    header = dataset.tags(ns="ENVI")
    if dataset.driver == "ENVI" and header.get("file_compression", "0") == "0":
        size = dataset.height * dataset.width * dataset.count * _type(dataset).itemsize
        if Path(dataset.files[0]).stat().st_size < size + int(header.get("header_offset", 0)):
            raise ValueError("it is truncated")


def _geo(dataset: Any, with_bands: bool) -> Geo:
    bands = [
        Band(
            dataset.descriptions[i] or dataset.tags(i + 1).get("NETCDF_VARNAME", ""),
            dataset.units[i] or "",
            dataset.scales[i],
            dataset.offsets[i],
            dataset.colorinterp[i],
            _tags(dataset, i + 1),
        )
        for i in range(dataset.count if with_bands else 0)
    ]
    nodata = None if not with_bands else np.nan if _has_mixed_nodata(dataset) else dataset.nodata
    return Geo(
        dataset.crs, dataset.transform, dataset.gcps, dataset.rpcs, nodata, _tags(dataset, 0), bands
    )


def _tags(dataset: Any, band: int) -> Domains:
    names = dataset.tag_namespaces(band)
    domains = [
        name for name in names if not _DERIVED.fullmatch(name) and not _NOT_CARRIED.fullmatch(name)
    ]
    return {
        domain: {
            key: value
            for key, value in dataset.tags(band, ns=domain).items()
            if not key.startswith(_STALE_KEYS)
        }
        for domain in (None, *domains)
    }
