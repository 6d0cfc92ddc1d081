"""Updating EXIF for a result, which is upright and may have another size."""

from contextlib import suppress
from typing import Any

from PIL import Image
from PIL.ExifTags import IFD, Base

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


def parse(exif: Image.Exif) -> Tags:
    """The main directory, with the Exif and GPS directories as dictionaries inside it."""
    tags: Tags = {}
    with quietly(), suppress(Exception):
        tags = _writable({c: exif[c] for c in exif if c not in (IFD.Exif, IFD.GPSInfo)}, None)
        for group in (IFD.Exif, IFD.GPSInfo):
            inner = {c: v for c, v in exif.get_ifd(group).items() if c != IFD.Interop}
            if inner:
                tags[group] = _writable(inner, group)
    return tags


def serialise(tags: Tags) -> bytes | None:
    with quietly():
        return PREFIX + b"II*\0\x08\0\0\0" + directory(tags, None).tobytes(8) if tags else None


def updated_tags(output: Output, with_resolution: bool = False) -> Tags:
    exif = Image.Exif()
    with quietly(), suppress(Exception):
        exif.load(output.frame.exif or b"")
    tags = parse(exif)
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


def updated(output: Output, with_resolution: bool = False) -> bytes | None:
    """`with_resolution` is for a format that has no other place for it."""
    block = output.frame.exif
    if not (with_resolution and output.resolution) and not (block and output.resized):
        # Byte for byte where possible: makers' notes hold offsets that no library can move.
        return block
    return serialise(updated_tags(output, with_resolution))
