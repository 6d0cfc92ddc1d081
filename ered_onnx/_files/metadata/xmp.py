"""Updating XMP for a result, which is upright and may have another size."""

import re
from fractions import Fraction

from ered_onnx._files.output.samples import Output


def updated(output: Output) -> bytes | None:
    """Only the values change: a packet is often not well-formed enough to be written anew."""
    packet = output.frame.xmp
    if not packet:
        return None
    values: dict[str, object] = {"tiff:Orientation": 1}
    if output.resized:
        values["tiff:ImageWidth|exif:PixelXDimension"] = output.width
        values["tiff:Image(?:Length|Height)|exif:PixelYDimension"] = output.height
    if output.resized and output.resolution:
        for axis, dots in zip("XY", output.resolution, strict=False):
            ratio = Fraction(dots).limit_denominator(10_000)
            values[f"tiff:{axis}Resolution"] = f"{ratio.numerator}/{ratio.denominator}"
    for names, value in values.items():
        # A property is an attribute or an element.
        pattern = rf"""\b((?:{names})\s*(?:=\s*["']|>\s*))[\d/.]+"""
        packet = re.sub(pattern.encode(), rf"\g<1>{value}".encode(), packet)
    return packet
