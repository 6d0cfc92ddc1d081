"""Radar products, whose folders hold more than backscatter.

Sentinel-1's SAFE has its rasters in `measurement`, beside previews and logos. SNAP's BEAM-DIMAP has
its bands in `NAME.data`, beside grids of latitudes and angles.
"""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ered_onnx._files.images import ImageFile
from ered_onnx._files.pages import Page
from ered_onnx.errors import InputError

_RASTERS, _TIE_POINTS = "measurement", "tie_point_grids"
# The ENL of Sentinel-1 GRD products by mode and resolution class, from ESA's product definition.
_GRD_LOOKS = {
    "SM": {"F": 3.7, "H": 29.7, "M": 398.4},
    "IW": {"H": 4.4, "M": 81.8},
    "EW": {"H": 2.7, "M": 10.7},
}
# As in a product's name, S1A_IW_GRDH, and in its TIFFs' description, Sentinel-1A IW GRD HR L1.
_GRD = re.compile(r"(?:S1[A-Z]|Sentinel-1[A-Z]?)[_ ](IW|EW|SM|S[1-6])[_ ]GRD ?([FHM])")
# OPERA's and HyP3's terrain-corrected Sentinel-1, with the side of a pixel in metres.
_RTC = re.compile(r"OPERA_L2_RTC-S1_\w+-\w+-IW\w+_S1[A-Z]_(\d\d)_|S1[A-Z]_IW_\w+_RTC(\d\d)_")
_IW_CELL = 5 * 22  # m² of ground in the resolution cell of one look
_ENL_TAG = re.compile(r"(.*_)?(ENL|EQUIVALENT_?NUMBER_?OF_?LOOKS|LOOKS_EQUIVALENT_NUMBER)", re.I)


def _absolute(path: Path) -> Path:
    """Make a path absolute without following links, since a product may link to its rasters."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def _product(file: Path) -> Path | None:
    """The SAFE folder that holds the file, if any. It may have been renamed."""
    for folder in _absolute(file).parents[:4]:
        named = folder.suffix.upper() == ".SAFE" or (folder / "manifest.safe").is_file()
        if named and (folder / _RASTERS).is_dir():
            return folder
    return None


def _is_raster(file: Path) -> bool:
    return _absolute(file).parent.name == _RASTERS and file.suffix.lower() in (".tif", ".tiff")


def _accessory_of(file: Path) -> Path | None:
    """The product in which the file is something other than a measurement."""
    folder = _absolute(file).parent
    if folder.name == _TIE_POINTS and folder.parent.suffix == ".data":
        return folder.parent
    return None if _is_raster(file) else _product(file)


def measurements(
    pairs: Sequence[tuple[Path, Path]], sources: Sequence[Path], passed_over: Counter[str]
) -> list[tuple[Path, Path]]:
    """The inputs and outputs, without what a product holds besides its rasters.

    That is counted in `passed_over`. What the user names inside a product stays.
    """
    named = [_absolute(source) for source in sources]

    def wanted(file: Path) -> bool:
        product = _accessory_of(file)
        if product is None:
            return True
        inside = [path for path in named if product in path.parents]
        return any(_absolute(file).is_relative_to(path) for path in inside)

    kept = {file: target for file, target in pairs if wanted(file)}
    if not kept:
        raise InputError(f"there is no {_RASTERS} raster in {_accessory_of(pairs[0][0])}")
    passed_over.update(file.suffix.lower() for file, _ in pairs if file not in kept)
    return list(kept.items())


def units(image: ImageFile) -> str | None:
    """The radar units that the file states. A GRD's digital numbers are always amplitudes."""
    if image.units or not image.radar:
        return image.units
    plain = image.frames[0].dtype == np.uint16 and _is_raster(image.path)
    return "amplitude" if plain and _product(image.path) else None


def _grd_looks(*texts: str) -> float | None:
    found = next(filter(None, map(_GRD.search, texts)), None)
    return _GRD_LOOKS.get(found[1], _GRD_LOOKS["SM"]).get(found[2]) if found else None


def stated_looks(image: ImageFile, page: Page) -> float | None:
    """The ENL in a band's or a file's tags, or that of a GRD which still holds its own numbers."""
    frame, geo = page.frame, page.frame.geo
    band = geo.bands[page.channels.start].tags[None] if geo and geo.bands else {}
    for key, value in [*band.items(), *geo.tags[None].items()] if geo else []:
        with suppress(ValueError):
            if _ENL_TAG.fullmatch(key) and 0.1 <= float(value) <= 10_000:
                return float(value)
    if not image.radar or frame.dtype != np.uint16:
        return None
    product = _product(image.path) if _is_raster(image.path) else None
    return _grd_looks(frame.description, product.name if product else "")


def nominal_looks(image: ImageFile) -> float | None:
    """The ENL that the file has at least, if its name or its product's tells how it was made."""
    path = _absolute(image.path)
    folders = [x.name for x in path.parents[:2] if x.suffix.upper() in (".SAFE", ".DATA")]
    names = "/".join([path.name, *folders])
    if found := _RTC.search(names):
        return round(max(int(found[1] or found[2]) ** 2 / _IW_CELL, 1), 1)
    return _grd_looks(image.frames[0].description, names)
