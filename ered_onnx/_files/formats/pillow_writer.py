"""Encoding a whole image with Pillow."""

from io import BytesIO
from typing import Any

from PIL import Image

from ered_onnx._files.frames import INCH, NO_UNIT
from ered_onnx._files.holds import Holds
from ered_onnx._files.output.samples import Output

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


def encode(output: Output, codec: str, options: dict[str, Any]) -> bytes:
    pixels = output.whole()
    cmyk = output.frame.colour == "cmyk" and Holds.CMYK in output.holds
    mode = "CMYK" if cmyk else _MODES[pixels.shape[2]]
    image = Image.frombytes(mode, (output.width, output.height), pixels.data)
    if mode == "LA":
        image = image.convert("RGBA")
    # In memory, because Pillow's encoders do not notice a short write to a full disk.
    encoded = BytesIO()
    image.save(encoded, codec, icc_profile=output.icc, **options)
    return encoded.getvalue()


def dpi(output: Output, limit: int) -> dict[str, Any]:
    """Pillow's option for the resolution, if there is one below `limit`."""
    if not output.resolution or output.resolution[2] == NO_UNIT:
        return {}
    *dots, unit = output.resolution
    per_inch = tuple(x if unit == INCH else x * 2.54 for x in dots)
    return {"dpi": per_inch} if max(per_inch) < limit else {}
