"""AVIF. Pillow reads its metadata, but only 8 bits of its 10 or 12."""

import re
from dataclasses import replace

import numpy as np

from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source

_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20


def read(source: Source) -> list[Frame]:
    from PIL.AvifImagePlugin import AvifImageFile

    from ered_onnx._files.formats import pillow_reader
    from ered_onnx._files.metadata.png_chunks import code_points

    image = pillow_reader.checked(AvifImageFile(source.file))
    source.file.seek(0)
    content = source.file.read()
    boxes, pixels, maximum = content.partition(b"mdat")[0], None, None
    flags = [found[0] for found in re.findall(rb"(?s)av1C\x81.(.)", boxes)]
    if deep := [byte for byte in flags if byte & _HIGH_DEPTH]:
        import imagecodecs

        pixels = imagecodecs.avif_decode(content)
        if pixels.dtype == np.uint16:
            maximum = 4095 if deep[0] & _TWELVE_BITS else 1023
    colour = re.search(rb"(?s)colrnclx\0(.)\0(.)", boxes)
    chunks = code_points(ord(colour[1]), ord(colour[2])) if colour else ()
    frame = pillow_reader.frame(
        image, source.radar, pixels, maximum=maximum, lossy=True, png_chunks=chunks
    )
    gain_map = ("its HDR gain map",) if b"tmap" in boxes else ()
    return [replace(frame, dropped=frame.dropped + gain_map)]


_SIGNATURE = rb"(?s)....ftyp(avi[fs]|m[is]f1(....){1,8}avif)"
FORMAT = Format("AVIF", (".avif",), _SIGNATURE, read, to_png=(".avif",))
