"""SNAP's BEAM-DIMAP. It has no suffix here, since a folder run takes its .img files one by one."""

from ered_onnx._extras import require
from ered_onnx._files.disk import neighbours
from ered_onnx._files.disk.copies import is_confined
from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source


def read(source: Source) -> list[Frame]:
    if is_confined(source.path):
        raise ValueError("it is a .dim, whose pixels are in other files, so it must come as a path")
    if not neighbours.dimap_bands(source.path):
        if b">BEAM-" in source.file.read(4096):
            raise ValueError(f"its folder of bands, {source.path.stem}.data, is missing or empty")
        return []  # GDAL reads the DIMAP of SPOT and Pléiades
    require("rasterio", "sar", f"the SNAP product {source.path}")
    from ered_onnx._files.gdal import snap

    return snap.read(source)


FORMAT = Format("BEAM-DIMAP", (), rb"[^\0]*<Dimap_Document", read)
