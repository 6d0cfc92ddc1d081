"""The other files on which reading an image depends."""

import os
from contextlib import suppress
from pathlib import Path

from ered_onnx._files import registry
from ered_onnx._files.disk import neighbours
from ered_onnx._files.disk.copies import is_confined
from ered_onnx._files.formats import dimap, fits_gz
from ered_onnx._files.frames import open_file


def sidecars(path: Path) -> list[Path]:
    """The existing files that are read with this image, sorted. A damaged image raises nothing."""
    found, waiting = {os.path.realpath(path): path}, [path]
    while waiting:
        for other in _direct(waiting.pop()):
            if (real := os.path.realpath(other)) not in found and os.path.isfile(real):  # noqa: PTH113
                found[real] = other
                waiting += [other] if other.suffix.lower() not in (".hdr", ".prj", ".xml") else []
    return sorted(list(found.values())[1:])


def _direct(path: Path) -> list[Path]:
    if is_confined(path):
        return []
    found = neighbours.geographic(path)
    found += neighbours.projection_files(path) if found else []
    with suppress(Exception):
        with open_file(path) as file:
            known = registry.for_content(file.read(registry.START))
        if known is dimap.FORMAT and (bands := neighbours.dimap_bands(path)):
            return bands
        if known not in (None, dimap.FORMAT, fits_gz.FORMAT):
            return found
        found += neighbours.headers(path)
        if neighbours.is_vrt(path):
            return found + list(neighbours.vrt_sources(path))
        from ered_onnx._files.gdal import reader as gdal_reader

        found += gdal_reader.files(path)
    return found
