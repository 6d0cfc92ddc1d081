"""Every other raster that GDAL reads, by windows: ENVI, VRT, netCDF and the rest."""

from importlib.util import find_spec

from ered_onnx._extras import require
from ered_onnx._files.disk import neighbours
from ered_onnx._files.disk.copies import is_confined
from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source

_SUFFIXES = (
    ".img .vrt .bil .bip .bsq .envi .asc .grd .nc .ntf .nitf .hgt .dt0 .dt1 .dt2 .ers .rst .sdat "
    ".pix .cub .grb .grb2 .grib .grib2"
)


def read(source: Source) -> list[Frame]:
    path = source.path
    if is_confined(path):
        return []
    if path.suffix.lower() == ".hdr" and source.file.read(4) == b"ENVI":
        raise ValueError("it is a header; give the file of pixels beside it, such as the .img")
    if path.suffix.lower() in FORMAT.suffixes or neighbours.headers(path):
        require("rasterio", "sar", f"the raster {path}")
    elif not find_spec("rasterio"):
        return []
    from ered_onnx._files.gdal import reader as gdal_reader
    from ered_onnx._files.gdal import snap

    frames = gdal_reader.read(source)
    if path.suffix == ".img" and path.absolute().parent.suffix == ".data":
        return [snap.describe_band(frame, path) for frame in frames]
    return frames


FORMAT = Format("GDAL's rasters", tuple(_SUFFIXES.split()), None, read)
