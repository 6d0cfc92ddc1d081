"""Updating a header's world coordinate system (WCS) for a window or an upscaling.

FITS centres its first pixel at 1. Along an axis on which the result starts `start` input pixels
from the edge, input position p is at (p − ½ − start) · scale + ½ in the result.
"""

import re
from typing import Any

_AXIS_KEY = re.compile(r"(?:CTYPE|CRVAL|CRPIX|CDELT|(?:CD|PC)\d_)\d([A-Z]?)")
# CD1_2 was CD001002 in a draft of the standard, which surveys of that time follow.
_MATRIX = re.compile(r"(CD|PC|LTM)(?:00|0)?(\d)(?:_0?|00)(\d)[A-Z]?")
_SIP = re.compile(r"[AB]P?_(?:(\d+)_(\d+)|DMAX)")
_PIXEL_SIZE = re.compile(
    r"CDELT[12][A-Z]?|[XY]PIX(EL)?SZ|(PIXSCALE?|PIXELSCL|PXSCAL|SECPIX|PIXSIZE)[12]?"
)
_PIXEL_AREA = re.compile(r"PIXAR_(SR|A2)|PIX_?AREA")
_SECTION = re.compile(r"(DATA|TRIM|BIAS|CCD|DET|AMP)SEC")
#: Distortions that are stored in other HDUs, or otherwise cannot be moved.
DISTORTION = re.compile(r"(C[PQ](DIS|ERR)|D[PQ])\d.*|D2IM.*|AXISCORR")


def move(header: Any, start: tuple[float, float], scale: int, size: tuple[int, int]) -> None:
    """Make an astropy header true of a result of this `size`. Each pair has x before y."""
    for key, length in zip(("IMAGEW", "IMAGEH"), size, strict=True):  # Astrometry.net's
        if key in header:
            header[key] = length
    keys = list(dict.fromkeys(header))
    has_cd = {found[1] for key in keys if (found := re.fullmatch(r"CD[\d_]+([A-Z]?)", key))}
    for version in {found[1] for key in keys if (found := _AXIS_KEY.fullmatch(key))}:
        for axis in (1, 2):  # keywords that are left to their defaults must move too
            header.setdefault(f"CRPIX{axis}{version}", 0.0)
            if version not in has_cd and scale > 1:
                header.setdefault(f"CDELT{axis}{version}", 1.0)
    for key in list(dict.fromkeys(header)):
        if _SECTION.fullmatch(key):
            del header[key]
        elif (old := _number(header, key)) is not None:
            new = _moved(key, old, start, scale)
            if new != old:
                header[key] = new


def _number(header: Any, key: str) -> float | None:
    """Some programs write numbers in quotes."""
    try:
        return float(header[key])
    except (TypeError, ValueError):
        return None


def _moved(key: str, value: float, start: tuple[float, float], scale: int) -> float:
    if found := re.fullmatch(r"(?:CRPIX|LTV)([12])[A-Z]?", key):
        return (value - 0.5 - start[int(found[1]) - 1]) * scale + 0.5
    if found := re.fullmatch(r"CNPIX([12])", key):  # the corner of a cut-out of a DSS plate
        return (value + start[int(found[1]) - 1]) * scale
    if found := _MATRIX.fullmatch(key):
        world, pixel = found[2] in "12", found[3] in "12"
        # CD takes pixels to the world. Beside PC, CDELT has shrunk. LTM gives pixels.
        return value * scale ** {"CD": -pixel, "PC": world - pixel, "LTM": +world}[found[1]]
    if found := _SIP.fullmatch(key):
        return value * scale ** (1 - int(found[1] or 0) - int(found[2] or 0))
    if _PIXEL_AREA.fullmatch(key):
        return value / scale**2
    return value / scale if _PIXEL_SIZE.fullmatch(key) else value
