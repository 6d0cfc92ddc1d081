"""Updating XMP for a result, which is upright and may have another size."""

import re
from fractions import Fraction

from ered_onnx._files.output.samples import Output

# Namespaces that describe a phone's gain map, depth map or video, none of which a result has.
_ATTACHMENTS = (
    rb"https?://ns\.(?:adobe\.com/hdr-gain-map/|apple\.com/(?:HDRGainMap|pixeldatainfo|depthData)/"
    rb"|google\.com/photos/(?:dd/|1\.0/(?:container|depthmap|image|audio|focus)/))"
)
_ATTACHMENT_PROPERTIES = rb"[\w.-]+:(?:MotionPhoto|MicroVideo|HasExtendedXMP)\w*"
_VALUE = rb"""\s*=\s*(?:"[^"]*"|'[^']*')"""


def cleaned(packet: bytes) -> bytes:
    """The packet without the properties that refer to data appended to the input."""
    prefixes = re.findall(rb"""xmlns:([\w-]+)\s*=\s*["']""" + _ATTACHMENTS, packet)[:32]
    names = b"|".join([_ATTACHMENT_PROPERTIES, *(prefix + rb":[\w.-]+" for prefix in prefixes)])
    element = rb"<(%b)(?:\s[^<>]*?)?(?:/>|>.*?(?:</\1\s*>|\Z))" % names
    attributes = b"|".join([names, *(b"xmlns:" + prefix for prefix in prefixes)])
    packet = re.sub(element, b"", packet, flags=re.DOTALL)
    return re.sub(rb"\s(?:%b)%b" % (attributes, _VALUE), b"", packet)


def updated(output: Output) -> bytes | None:
    """The result's XMP, edited as text, since many packets are not well-formed XML."""
    if not output.frame.xmp:
        return None
    packet = cleaned(output.frame.xmp)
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
