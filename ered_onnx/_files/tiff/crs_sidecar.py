"""The .aux.xml in which GDAL looks for a CRS that GeoTIFF's keys cannot hold."""

from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

from ered_onnx._files.disk import atomic
from ered_onnx._files.disk.copies import is_confined
from ered_onnx._files.pages import ImageFile
from ered_onnx._notes import Note

_START = "<PAMDataset><!-- ered-onnx -->"


def _fits_keys(crs: Any) -> bool:
    """Whether the CRS comes back from a GeoTIFF of one pixel."""
    import rasterio

    from ered_onnx._files.gdal.session import Session

    def survives() -> bool:
        with rasterio.MemoryFile() as memory:
            place = {"crs": crs, "transform": rasterio.Affine.scale(2, -2)}
            memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **place).close()
            with memory.open() as raster:
                found = raster.crs
        return bool(found) and (found == crs or found.to_dict() == crs.to_dict())

    with closing(Session()) as session:
        return session.run(survives, GDAL_PAM_ENABLED="NO")


def _sidecar(path: Path) -> Path:
    return path.with_name(path.name + ".aux.xml")


def _kept_crs(path: Path, like: ImageFile) -> Any:
    """The CRS that a sidecar must hold, if any. It describes the first page; a stream has none."""
    geo = like.frames[0].geo
    return (
        geo.crs if geo and geo.crs and not is_confined(path) and not _fits_keys(geo.crs) else None
    )


def notes(path: Path, like: ImageFile) -> list[Note]:
    """What becomes of each CRS that the GeoTIFF at `path` cannot hold."""
    systems = [frame.geo and (frame.geo.crs or frame.geo.gcps[1]) for frame in like.frames]
    fitting = {crs: _fits_keys(crs) for crs in set(filter(None, systems))}
    lost = [number for number, crs in enumerate(systems) if crs and not fitting[crs]]
    if not lost:
        return []
    if _kept_crs(path, like) is None:
        return [Note("crs-lost", "not kept in TIFF: its CRS, which GeoTIFF's keys cannot hold")]
    others = "; pages after the first have none" * (len(lost) > 1)
    text = f"GeoTIFF's keys cannot hold its CRS: keep {_sidecar(path).name} with it{others}"
    return [Note("crs-sidecar", text)]


def write(path: Path, like: ImageFile, overwrite: bool) -> None:
    """Write the sidecar if one is needed, and otherwise delete one left by an earlier result."""
    if crs := _kept_crs(path, like):
        with atomic.replacing(_sidecar(path), overwrite) as temporary:
            text = f"{_START}<SRS>{escape(crs.to_wkt(version='WKT2_2019'))}</SRS></PAMDataset>\n"
            temporary.write_text(text, "utf-8")
        return
    with suppress(OSError):
        if _sidecar(path).is_file() and _sidecar(path).read_bytes().startswith(_START.encode()):
            _sidecar(path).unlink()
