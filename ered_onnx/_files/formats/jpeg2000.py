"""JPEG 2000. Pillow reads only 8 bits of its colours, and nothing of its place on a map."""

import re
import struct
from dataclasses import replace
from typing import Any

from ered_onnx._extras import require
from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.limits import MAX_PIXELS_WHOLE, check_size

_HEADER_BYTES = 4 << 20
# GeoJP2's box, and GMLJP2's label.
_GEOGRAPHIC = (bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), b"gml.root-instance")


def read(source: Source) -> list[Frame]:
    boxes, _, stream = source.file.read(_HEADER_BYTES).partition(b"\xff\x4f\xff\x51")
    right, bottom, left, top, samples, depth = struct.unpack_from(">4x4I16xHB", stream)
    height, width = bottom - top, right - left
    # The last of the coding style's fixed fields is 1 for the reversible wavelet.
    style = re.search(rb"(?s)\xff\x52\0.{10}(.)", stream)
    lossy = bool(style and style[1] == b"\0")
    geographic = any(mark in boxes for mark in _GEOGRAPHIC)
    if geographic or samples > 4 or height * width > MAX_PIXELS_WHOLE:
        require("rasterio", "sar", f"the raster {source.path}")
        from ered_onnx._files.gdal import reader as gdal_reader

        return [replace(frame, lossy=lossy) for frame in gdal_reader.read(source, ["JP2OpenJPEG"])]
    import imagecodecs
    from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

    from ered_onnx._files.formats import pillow_reader

    source.file.seek(0)
    image = pillow_reader.checked(Jpeg2KImageFile(source.file))
    pixels, bits, signed = None, (depth & 0x7F) + 1, depth > 0x7F
    check_size(height, width, MAX_PIXELS_WHOLE)
    if bits > 8 or signed:
        source.file.seek(0)
        pixels = imagecodecs.jpeg2k_decode(source.file.read())
    packed = pixels is not None and not signed and bits < 8 * pixels.itemsize
    known: dict[str, Any] = {"lossy": lossy, "maximum": 2**bits - 1 if packed else None}
    if profile := re.search(rb"(?s)(....)colr[\2\3]..", boxes):
        image.info["icc_profile"] = boxes[profile.end() :][: int.from_bytes(profile[1]) - 11]
    if packet := re.search(rb"(?s)<x:xmpmeta.*</x:xmpmeta>", boxes):
        image.info["xmp"] = packet[0]
    if block := re.search(rb"(?s)(....)uuidJpgTiffExif->JP2", boxes):
        image.info["exif"] = boxes[block.end() :][: int.from_bytes(block[1]) - 24]
    image.info.pop("comment", None)  # the encoder's name
    return [pillow_reader.frame(image, source.radar, pixels, **known)]


_SIGNATURE = rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51"
FORMAT = Format("JPEG 2000", (".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx"), _SIGNATURE, read)
