"""Running GDAL offline, with a bounded cache, and without changing the host's GDAL options."""

import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from pathlib import Path
from typing import Any, TypeVar

import rasterio
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from ered_onnx._files.disk import neighbours
from ered_onnx._files.disk.copies import is_confined
from ered_onnx._files.quiet import quietly

_Value = TypeVar("_Value")

CACHE_BYTES = 128 << 20
_MAX_OPEN = 8
_MAX_VRT_DEPTH = 16
# Drivers for web services, and for indexes that may list URLs. A VRT's sources are checked.
_REMOTE = re.compile(
    "DAAS|DERIVED|EEDAI?|GeoRaster|GTI|HTTP|JPIPKAK|KMLSUPEROVERLAY|MAP|MEM|MRF|NGW|OGCAPI|"
    "PLMOSAIC|PostGISRaster|STACIT|STACTA|TileDB|WCS|WMS|WMTS"
)
_OPTIONS = {
    # A second defence against URLs: no remote file is allowed, and the proxy is invalid.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "offline://none",
    "GDAL_HTTPS_PROXY": "offline://none",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    # GDAL's own threads would not have these options.
    "GDAL_NUM_THREADS": "1",
    "VRT_NUM_THREADS": "1",
}


class Session:
    """Runs GDAL in one thread. In the main thread, rasterio would set options for the process."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "gdal")
        self._open: dict[str, Any] = {}
        self._cached: dict[tuple[str, int], int] = {}  # bytes, by dataset and row of blocks

    def run(self, work: Callable[[], _Value], **options: str) -> _Value:
        def configured() -> _Value:
            with quietly(), rasterio.Env(**_OPTIONS, **options):
                return work()

        return self._thread.submit(copy_context().run, configured).result()

    def close(self) -> None:
        self.run(self._close_datasets)
        self._thread.shutdown()

    def dataset(self, name: str, drivers: list[str] | None = None) -> Any:
        """For use inside `run`. `name` is an absolute path, or a part that GDAL named in one."""
        if name not in self._open:
            if len(self._open) >= _MAX_OPEN:
                self._close_datasets()
            self._open[name] = _open(name, drivers)
        return self._open[name]

    def limit_cache(self, name: str, rows: range, size: int) -> None:
        """Empty GDAL's cache if it is full and lacks these rows of blocks, of `size` bytes each.

        Its own limit is 5% of the memory, for the whole process. Closing a dataset frees its part.
        """
        needed = {(name, row): size for row in rows}
        if not needed.keys() <= self._cached.keys() and sum(self._cached.values()) > CACHE_BYTES:
            self._close_datasets()
        self._cached |= needed

    def _close_datasets(self) -> None:
        self._cached.clear()
        while self._open:
            self._open.popitem()[1].close()


def _open(name: str, drivers: list[str] | None = None) -> Any:
    if drivers is None:
        with rasterio.Env() as env:
            drivers = [driver for driver in env.drivers() if not _REMOTE.fullmatch(driver)]
    # rasterio.open takes one driver or all of them.
    dataset = DatasetReader(name, driver=drivers)
    # GDAL opens whatever this item names as soon as it looks for a mask.
    if is_confined(Path(name)) and dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
        dataset.close()
        raise ValueError("it names another file as its overviews, so it must come as a path")
    return dataset


def check_sources(path: Path, depth: int = 0, checked: set[Path] | None = None) -> None:
    """Refuse a VRT unless all that it leads to is local. For use inside `Session.run`."""
    checked = set() if checked is None else checked
    if depth > _MAX_VRT_DEPTH:
        raise ValueError(f"{path.name} is among its own sources")
    for source, raster in neighbours.vrt_sources(path).items() if neighbours.is_vrt(path) else ():
        if not source.is_file():
            raise ValueError(f"its source {source} is missing")
        if raster and source not in checked:
            check_sources(source, depth + 1, checked)
            try:
                _open(str(source)).close()
            except RasterioError as error:
                raise ValueError(f"its source {source} is no local raster ({error})") from error
            checked.add(source)
