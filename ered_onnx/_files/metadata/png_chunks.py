"""PNG's colour and text chunks. The H.273 colour space of AVIF or HEIC becomes a cICP chunk."""

import struct
import zlib
from collections.abc import Iterator

HEADER_END = 33
_COLOUR = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
XMP = b"XML:com.adobe.xmp\0"
# Text that may hold an orientation, which would turn the upright result again.
_STALE = (*(b"Raw profile type " + kind for kind in (b"exif", b"APP1", b"xmp")), b"exif")


def chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def _metadata(content: bytes) -> Iterator[bytes]:
    start = HEADER_END
    while start + 12 <= len(content):
        size, name = struct.unpack_from(">I4s", content, start)
        if name == b"IEND":
            break
        if name in _COLOUR + _TEXT and not content.startswith(XMP, start + 8):
            yield content[start : start + size + 12]
        start += size + 12


def portable(content: bytes) -> tuple[tuple[bytes, ...], bool]:
    """The raw chunks that remain valid for a result, and whether any were left out."""
    found = list(_metadata(content))
    kept = tuple(whole for whole in found if not whole.startswith(_STALE, 8))
    return kept, len(kept) < len(found)


def code_points(primaries: int, transfer: int) -> tuple[bytes, ...]:
    """The chunk for a colour space of ITU-T H.273, unless that is sRGB or unspecified."""
    if transfer == 2 or (primaries in (1, 2) and transfer == 13):
        return ()
    return (chunk(b"cICP", bytes([primaries, transfer, 0, 1])),)


def contents(chunks: tuple[bytes, ...]) -> list[str]:
    """What these chunks hold, in words for a note. sRGB is omitted, since viewers assume it."""
    names = {whole[4:8] for whole in chunks}
    colour = b"cICP" in names or (names & set(_COLOUR) and b"sRGB" not in names)
    return ["the tone curve and primaries"] * bool(colour) + ["PNG's text"] * bool(names & {*_TEXT})
