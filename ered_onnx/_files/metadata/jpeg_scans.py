"""Finding a JPEG whose compressed data ends early, which libjpeg fills in with grey."""

import re

_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")
_END, _ARITHMETIC = 0xD9, (0xC9, 0xCA, 0xCB)
# Arbitrary data, also after each restart marker, in case the cut fell just before one.
_FILLER = (
    b"".join(bytes(range(37, 250, 3)) + bytes([0xFF, 0xD0 + n]) for n in range(8)) + b"%9K" * 20
)


def padded(content: bytes) -> bytes | None:
    """The JPEG with filler before its end marker. This changes the image only if data is lacking.

    None if there is no end marker, or for arithmetic coding, which may omit its last zeros.
    """
    position = 2
    while (marker := _MARKER.search(content, position)) and marker[1][0] not in _ARITHMETIC:
        if marker[1][0] == _END:
            return content[: marker.start()].rstrip(b"\xff") + _FILLER + b"\xff\xd9"
        position = marker.end() + int.from_bytes(content[marker.end() : marker.end() + 2])
    return None
