"""Finding sidecar files by name (world files, .prj, .hdr), and the source files of a VRT."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

_VARIABLE = re.compile(r'(?:NETCDF|HDF5):"([^"]+)":.*', re.IGNORECASE)
_LOCAL = re.compile(r"(?!/vsi|[/\\]{2})([A-Za-z]:[/\\])?[^:<]+")
_NAMES_A_FILE = re.compile(r".*(filename|dataset(_?name)?|dempath|_dem|grids)")


def _existing(path: Path, names: Iterable[tuple[str, str]]) -> list[Path]:
    """The files beside `path` that exist, of (stem, ending) pairs. An ending may be in capitals."""
    found = []
    for stem, ending in dict.fromkeys(names):
        spellings = (path.parent / (stem + text) for text in (ending, ending.upper()))
        found += [spelling for spelling in spellings if os.path.isfile(spelling)][:1]  # noqa: PTH113
    return [other for other in found if other != path]


def world_files(path: Path) -> list[Path]:
    suffix = path.suffix.lower()
    endings = [suffix[:2] + suffix[-1:] + "w", suffix + "w"] if suffix else []
    return _existing(path, ((path.stem, ending) for ending in (*endings, ".wld")))


def projection_files(path: Path) -> list[Path]:
    return _existing(path, [(path.stem, ".prj")])


def geographic(path: Path) -> list[Path]:
    """The sidecars from which GDAL takes georeferencing, a nodata value or a mask."""
    names = [(path.name, ending) for ending in (".aux.xml", ".msk")]
    names += [(path.stem, ending) for ending in (".rpb", "_rpc.txt")]
    return world_files(path) + _existing(path, names)


def headers(path: Path) -> list[Path]:
    """The ENVI or ESRI headers that would describe `path` as raw binary data."""
    return _existing(path, [(path.stem, ".hdr"), (path.name, ".hdr")])


def dimap_bands(path: Path) -> list[Path]:
    """The rasters of a SNAP .dim. Its folder has its name, unless the .dim was renamed."""
    folder = path.with_suffix(".data")
    if not folder.is_dir() and (named := re.search(rb'href="([^"/\\]+\.data)/', path.read_bytes())):
        folder = path.with_name(os.fsdecode(named[1]))
    return sorted(file for file in folder.glob("*.img") if not file.name.startswith("."))


def is_vrt(path: Path) -> bool:
    with path.open("rb") as file:
        return b"<VRTDataset" in file.read(1024)


def vrt_sources(path: Path) -> dict[Path, bool]:
    """The files that a VRT names, and whether each is a raster rather than raw data.

    A name that is anything but a file on this computer raises ValueError.
    """
    sources: dict[Path, bool] = {}
    for name, relative, raster in _named(path):
        file = variable[1] if (variable := _VARIABLE.fullmatch(name)) else name
        if not _LOCAL.fullmatch(file):
            raise ValueError(f"{path.name} names {name[:80]!r}, and only local files are read")
        # GDAL follows a link to the VRT before it looks for the sources.
        folder = (path.resolve() if path.is_symlink() else path).parent if relative else Path.cwd()
        sources[folder / file] = raster or sources.get(folder / file, False)
    return sources


def _named(path: Path) -> Iterator[tuple[str, bool, bool]]:
    """Each file name in a VRT, whether it is relative to the VRT, and whether it is a raster."""
    from xml.etree import ElementTree

    for parent in ElementTree.parse(path).iter():
        # GDAL ignores case, and takes an attribute for an element of the same name.
        settings = {key.lower(): value for key, value in parent.items()}
        bare = settings.get("subclass", "").lower() == "vrtrawrasterband"
        yield from ((v, False, True) for k, v in settings.items() if _NAMES_A_FILE.fullmatch(k))
        for child in parent:
            its = {key.lower(): value for key, value in child.items()}
            tag = child.tag.rpartition("}")[2].lower()
            role = its.get("name", "").lower() if tag == "argument" else tag
            role = "dataset" if its.get("key", "").lower() in ("x_dataset", "y_dataset") else role
            if _NAMES_A_FILE.fullmatch(role) and (name := (child.text or "").strip()):
                yield name, its.get("relativetovrt", "0") != "0", not bare
