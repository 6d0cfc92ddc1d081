"""Updating EXIF for a result, which is upright and may have another size."""

from contextlib import suppress
from operator import length_hint
from typing import Any

from PIL import Image
from PIL.ExifTags import GPSTAGS, IFD, TAGS, Base

from ered_onnx._files.frames import Frame
from ered_onnx._files.output.samples import Output
from ered_onnx._files.quiet import quietly

PREFIX = b"Exif\0\0"
RESOLUTION = (Base.XResolution, Base.YResolution, Base.ResolutionUnit)
# The tags of a TIFF's own directory that describe the photograph rather than its storage.
DESCRIPTIVE = (
    Base.DocumentName,
    Base.ImageDescription,
    Base.Make,
    Base.Model,
    Base.PageName,
    Base.Software,
    Base.DateTime,
    Base.Artist,
    Base.HostComputer,
    Base.Copyright,
)
# Those that describe the storage, which a result states anew.
_STORAGE = range(Base.NewSubfileType, Base.ReferenceBlackWhite + 1)

Tags = dict[int, Any]


def directory(tags: Tags, group: int | None, header: bytes = b"II*\0\0\0\0\0") -> Any:
    """The tags as a Pillow directory for a TIFF that starts with `header`."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    made = ImageFileDirectory_v2(header, group=group)
    made.update(tags)
    return made


def _writable(tags: Tags, group: int | None) -> Tags:
    """The tags that Pillow can serialise. Cameras write some with the wrong type."""
    kept = {}
    for code, value in tags.items():
        with suppress(Exception):
            # Pillow reads text as Latin-1, but would write what is not ASCII as question marks.
            stored = value.encode("latin-1") if isinstance(value, str) else value
            directory({code: stored}, group).tobytes()
            kept[code] = stored
    return kept


def _directories(exif: Image.Exif) -> dict[int | None, Tags]:
    """The main directory, under None, and the Exif and GPS directories under their tags."""
    found: dict[int | None, Tags] = {None: {}}
    with quietly(), suppress(Exception):
        found[None] = {c: exif[c] for c in exif if c not in (IFD.Exif, IFD.GPSInfo)}
        for group in (IFD.Exif, IFD.GPSInfo):
            if inner := {c: v for c, v in exif.get_ifd(group).items() if c != IFD.Interop}:
                found[group] = inner
    return found


def _loaded(block: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    with quietly(), suppress(Exception):
        exif.load(block or b"")
    return exif


def parse(exif: Image.Exif) -> Tags:
    """The main directory, with the Exif and GPS directories as dictionaries inside it."""
    with quietly():
        found = {group: _writable(tags, group) for group, tags in _directories(exif).items()}
    return found[None] | {group: tags for group, tags in found.items() if group}


def serialise(tags: Tags, big_endian: bool = False) -> bytes | None:
    header = b"MM\0*\0\0\0\x08" if big_endian else b"II*\0\x08\0\0\0"
    with quietly():
        return PREFIX + header + directory(tags, None, header).tobytes(8) if tags else None


def _trimmed(tags: Tags, limit: int) -> Tags:
    """Delete the largest tags, such as a maker's note, until the rest fit in `limit` bytes."""
    groups = [tags, *(inner for inner in tags.values() if isinstance(inner, dict))]
    leaves = [(group, c) for group in groups for c, v in group.items() if not isinstance(v, dict)]
    leaves.sort(key=lambda leaf: length_hint(leaf[0][leaf[1]]))
    while leaves and len(serialise(tags) or b"") > limit:
        group, code = leaves.pop()
        del group[code]
    return tags


def losses(frame: Frame, resized: bool, limit: int, into_tiff: bool) -> list[str]:
    """The tags that the result will lack, in words for a note."""
    if not frame.exif or not (resized or into_tiff or len(frame.exif) > limit):
        return []
    exif = _loaded(frame.exif)
    kept, names = _trimmed(parse(exif), limit), []
    if into_tiff:
        kept = {c: v for c, v in kept.items() if c in DESCRIPTIVE or isinstance(v, dict)}
    for group, tags in _directories(exif).items():
        gone = tags.keys() - (kept.get(group, {}) if group else {*kept, *_STORAGE})
        titles = GPSTAGS if group == IFD.GPSInfo else TAGS
        names += [f"the EXIF tag {titles.get(code, code)}" for code in sorted(gone)]
    return names


def updated_tags(output: Output, with_resolution: bool = False) -> Tags:
    tags = parse(_loaded(output.frame.exif))
    for group, code, value in (
        (tags, Base.Orientation, 1),
        (tags, Base.ImageWidth, output.width),
        (tags, Base.ImageLength, output.height),
        (tags.get(IFD.Exif, {}), Base.ExifImageWidth, output.width),
        (tags.get(IFD.Exif, {}), Base.ExifImageHeight, output.height),
    ):
        if code in group:
            group[code] = value
    if output.resolution and (Base.XResolution in tags or with_resolution):
        tags.update(zip(RESOLUTION, output.resolution, strict=True))
    return tags


def updated(output: Output, with_resolution: bool = False, limit: int = 2**31) -> bytes | None:
    """The EXIF block, of `limit` bytes at most, `with_resolution` if a format keeps it there."""
    block = output.frame.exif or b""
    stale = (with_resolution and output.resolution) or (block and output.resized)
    if not stale and len(block) <= limit:
        # Byte for byte where possible: makers' notes hold offsets that no library can move.
        return block or None
    # Comments and makers' notes are opaque bytes in the block's byte order.
    big_endian = block.startswith(PREFIX + b"MM")
    return serialise(_trimmed(updated_tags(output, with_resolution), limit), big_endian)
