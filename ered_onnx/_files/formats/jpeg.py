"""JPEG, through Pillow."""

import re
from collections.abc import Sequence
from dataclasses import replace
from io import BytesIO
from typing import Any, BinaryIO

import numpy as np

from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.holds import Holds
from ered_onnx._files.metadata import jpeg_scans
from ered_onnx._files.output.samples import Output

# What fits in a segment.
_EXIF_BYTES, _XMP_BYTES = 65533, 65504


def read(source: Source) -> list[Frame]:
    from PIL.JpegImagePlugin import JpegImageFile

    from ered_onnx._files.formats import pillow_reader

    image = pillow_reader.checked(JpegImageFile(source.file))
    table = image.quantization.get(image.layer[0][3])
    quantisation = None if table is None else np.reshape(table, (8, 8))
    frame = pillow_reader.frame(image, source.radar, lossy=True, quantisation=quantisation)
    extras = {
        "its further images, such as a depth or gain map": "mp" in image.info,
        "its video": re.search(rb"MotionPhoto|MicroVideo", frame.xmp or b""),
        "its extended XMP": b"HasExtendedXMP" in (frame.xmp or b""),
    }
    notes = _cut_short(image, source.file)
    return [replace(frame, dropped=(*frame.dropped, *filter(extras.get, extras)), notes=notes)]


def _cut_short(image: Any, file: BinaryIO) -> tuple[str, ...]:
    """A note if the data ends early. Pillow raises an error only if the end marker is lost too."""
    from PIL.JpegImagePlugin import JpegImageFile

    width, height = image.size
    last = image.crop((width - 1, height - 1, width, height)).tobytes()
    # Blocks without data are mid-grey, unless an earlier, progressive scan has painted them.
    if not image.info.get("progressive") and not set(last[:3]) <= {127, 128}:
        return ()
    file.seek(0)
    if (content := jpeg_scans.padded(file.read())) is None:
        return ()
    rows = (np.asarray(JpegImageFile(BytesIO(content))) != np.asarray(image)).reshape(height, -1)
    if not rows.any():
        return ()
    lost = 1 - rows.any(1).argmax() / height
    state = "lacks detail" if image.info.get("progressive") else "is missing, and shows as grey"
    return (f"the JPEG is cut short: {max(lost, 0.01):.0%} of the image {state}",)


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    from ered_onnx._files.formats import pillow_writer
    from ered_onnx._files.metadata import exif, xmp

    (output,) = outputs
    block, packet = exif.updated(output, limit=_EXIF_BYTES) or b"", xmp.updated(output) or b""
    options = {"quality": 95, "subsampling": "4:4:4", **pillow_writer.dpi(output, 2**16 - 1)}
    options["exif"] = block
    options["xmp"] = packet if len(packet) <= _XMP_BYTES else b""
    file.write(pillow_writer.encode(output, "JPEG", options))


_HOLDS = Holds.GREY | Holds.GREY_AS_RGB | Holds.CMYK | Holds.ICC | Holds.EXIF | Holds.RESOLUTION
FORMAT = Format(
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    rb"\xff\xd8\xff",
    read,
    write,
    _HOLDS | Holds.XMP,
    bits=8,
    lossy=True,
    max_side=65500,
    max_exif=_EXIF_BYTES,
    max_xmp=_XMP_BYTES,
)
