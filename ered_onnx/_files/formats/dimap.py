"""SNAP's BEAM-DIMAP. It lists no suffix, since a folder run takes its .img files one by one."""

from dataclasses import replace

from ered_onnx._extras import require
from ered_onnx._files.disk import neighbours
from ered_onnx._files.disk.copies import is_confined
from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.gdal import snap_writer
from ered_onnx._files.holds import Holds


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
#: As an output. It is not in the registry, since only a product can be written as one.
COPY = replace(
    FORMAT,
    suffixes=(".dim",),
    write=snap_writer.write,
    holds=Holds.GREY | Holds.BANDS | Holds.PAGES | Holds.GEO | Holds.SNAP_PRODUCT,
)
