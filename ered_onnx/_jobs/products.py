"""Radar products, whose folders hold more than backscatter.

Sentinel-1's SAFE has its rasters in `measurement`, beside previews and logos. SNAP's BEAM-DIMAP has
its bands in `NAME.data`, beside grids of latitudes and angles.
"""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ered_onnx._files.images import ImageFile
from ered_onnx.errors import InputError

_RASTERS, _TIE_POINTS = "measurement", "tie_point_grids"


def _absolute(path: Path) -> Path:
    """Without "..", and with links as they are: a product may link to its rasters."""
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
