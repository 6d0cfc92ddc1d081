"""What an image's metadata says of the curve between light and its stored values."""

import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ered_onnx._files.frames import Frame
from ered_onnx._files.quiet import quietly
from ered_onnx._types import Array

Curve = Literal["srgb", "linear", "gamma", "bt709", "pq", "hlg", "other"]
_Stated = tuple[Curve, float | None] | None

# The transfer characteristics of ITU-T H.273.
_TRANSFERS: dict[int, _Stated] = {
    **dict.fromkeys((1, 6, 14, 15), ("bt709", None)),
    4: ("gamma", 2.2),
    5: ("gamma", 2.8),
    8: ("linear", None),
    13: ("srgb", None),
    16: ("pq", None),
    18: ("hlg", None),
}
_LEVELS = np.linspace(0, 1, 65)[1:-1]
# As ICC's parameters g, a, b, c, d.
_KNOWN: dict[Curve, tuple[float, ...]] = {
    "srgb": (2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045),
    "bt709": (1 / 0.45, 1 / 1.099, 0.099 / 1.099, 1 / 4.5, 0.081),
}


@dataclass(frozen=True)
class Tone:
    #: None where the file says nothing.
    curve: Curve | None = None
    #: Light is the stored value to this power: exactly for "gamma", and roughly for "other".
    gamma: float | None = None
    #: Whether EXIF names a camera.
    camera: bool = False


def tone_of(frame: Frame) -> Tone:
    chunks = {chunk[4:8]: chunk[8:-4] for chunk in frame.png_chunks}
    camera, from_exif = _exif(frame.exif) if frame.exif else (False, None)
    code, inverse = chunks.get(b"cICP", b"")[1:2], int.from_bytes(chunks.get(b"gAMA", b"")[:4])
    # In the order of precedence that PNG gives them.
    statements: list[_Stated] = [
        ("linear", None) if frame.linear else None,
        _TRANSFERS.get(int.from_bytes(code)),
        _profile(frame.icc) if frame.icc else None,
        ("srgb", None) if b"sRGB" in chunks else None,
        _power(100_000 / inverse) if inverse else None,
        from_exif,
    ]
    curve, gamma = next(filter(None, statements), (None, None))
    return Tone(curve, gamma, camera)


def _power(gamma: float) -> _Stated:
    if not 0.1 < gamma < 10:
        return None
    return ("linear", None) if abs(gamma - 1) < 0.01 else ("gamma", round(gamma, 2))


def _exif(block: bytes) -> tuple[bool, _Stated]:
    from PIL import Image
    from PIL.ExifTags import IFD, Base

    tags, camera = Image.Exif(), False
    with quietly(), suppress(Exception):
        tags.load(block)
        camera = any(str(tags.get(code, "")).strip("\0 ") for code in (Base.Make, Base.Model))
        inner = tags.get_ifd(IFD.Exif)
        if inner.get(Base.ColorSpace) == 1:
            return camera, ("srgb", None)
        # Cameras that are set to Adobe RGB state its gamma.
        return camera, _power(float(inner[Base.Gamma]))
    return camera, None


def _parametric(
    g: float, a: float = 1, b: float = 0, c: float = 0, d: float = 0, e: float = 0, f: float = 0
) -> Array:
    return np.where(d <= _LEVELS, (a * _LEVELS + b).clip(0) ** g + e, c * _LEVELS + f)


def _icc_curve(icc: bytes) -> Array:
    """The profile's curve for green or grey, at `_LEVELS`."""
    count = min(int.from_bytes(icc[128:132]), 1000)
    starts = dict(struct.unpack_from(">4sI", icc, 132 + 12 * i) for i in range(count))
    tag = icc[starts.get(b"gTRC") or starts[b"kTRC"] :]
    if tag.startswith(b"para"):
        kind = int.from_bytes(tag[8:10])
        numbers = (np.frombuffer(tag, ">i4", (1, 3, 4, 5, 7)[kind], 12) / 65536).tolist()
        return _parametric(*numbers[:3]) + numbers[3] if kind == 2 else _parametric(*numbers)
    table = np.frombuffer(tag, ">u2", int.from_bytes(tag[8:12]), 12)
    if len(table) < 2:
        return _parametric(table[0] / 256 if len(table) else 1)
    return np.interp(_LEVELS, np.linspace(0, 1, len(table)), table / 65535)


def _profile(icc: bytes) -> _Stated:
    with suppress(LookupError, ValueError, struct.error), np.errstate(all="ignore"):
        light = _icc_curve(icc)
        for name, numbers in _KNOWN.items():
            if abs(light - _parametric(*numbers)).max() < 0.002:
                return name, None
        gamma = float(np.median(np.log(light) / np.log(_LEVELS)))
        power = _power(gamma)
        exact = abs(light - _parametric(gamma)).max() < 0.002
        return power if exact or not power else ("other", round(gamma, 2))
    return None
