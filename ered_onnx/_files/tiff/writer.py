"""Writing TIFF and GeoTIFF as the pieces come.

GeoTIFF pixels do not go through GDAL either: it writes blocks when it closes the file, where
rasterio raises nothing for a full disk.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile

from ered_onnx._files.metadata import exif, xmp
from ered_onnx._files.metadata.geo import UNIT_LABELS, units_in
from ered_onnx._files.output.samples import Output
from ered_onnx._files.tiff import lookup, stacks
from ered_onnx._types import Array

_TILE = 256
_STRIP_BYTES = 1 << 18
_BIGTIFF_THRESHOLD = 4_000_000_000
_PHOTOMETRIC = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_DIRECTORIES = (exif.IFD.Exif, exif.IFD.GPSInfo)


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    # How well the pixels compress is not known until it is too late to change the header.
    big = sum(map(_uncompressed, outputs)) > _BIGTIFF_THRESHOLD
    tags = [exif.updated_tags(output) if output.frame.exif else {} for output in outputs]
    with tifffile.TiffWriter(file, bigtiff=big, byteorder="<") as writer:
        for output, its_tags in zip(outputs, tags, strict=True):
            _write_page(writer, output, its_tags)
            if output.frame.mask:
                _write_mask(writer, output)
    if any(group in its_tags for its_tags in tags for group in _DIRECTORIES):
        _append_directories(file, tags)


def _uncompressed(output: Output) -> int:
    pixel = output.frame.samples * output.dtype.itemsize + bool(output.frame.mask)
    return (output.height + _TILE) * (output.width + _TILE) * pixel


def _write_page(writer: Any, output: Output, tags: exif.Tags) -> None:
    frame, samples = output.frame, output.frame.samples
    # Geographic software likes tiles, and some other software reads only strips.
    tiled = frame.geo is not None or output.pages[0].radar
    rows = max(1, _STRIP_BYTES // (output.width * samples * output.dtype.itemsize))
    rows = _TILE if tiled else min(rows, output.height)
    # ImageJ reads strips alone. It misreads Deflate with a predictor, and in most layouts of
    # 16-bit colour, which hardly shrinks without one.
    deflate = tiled or samples == 1 or output.dtype.itemsize != 2
    predict = tiled and output.dtype.kind != "f" and output.dtype.itemsize < 8

    def encoded() -> Iterator[bytes]:
        for pieces in output.planes() if frame.planar else [output.interleaved()]:
            blocks = _blocks(pieces, rows, tiled)
            yield from _deflated(blocks, predict) if deflate else (x.tobytes() for x in blocks)

    text = {code: tags[code] for code in exif.DESCRIPTIVE if isinstance(tags.get(code), bytes)}
    description = text.pop(exif.Base.ImageDescription, None) or stacks.description(output)
    if (units := output.new_units) and not frame.geo:
        # A plain TIFF has no other place for a label.
        stale = units_in(frame.description) not in ([], [units])
        plain = not description or stale or description.startswith(b'{"shape"')
        description = UNIT_LABELS[units].encode() if plain else description
    software = text.pop(exif.Base.Software, False)
    extra: list[Any] = [(code, "s", 0, value, True) for code, value in text.items()]
    extra += [(group - 1, "I", 1, 0, True) for group in _DIRECTORIES if group in tags]
    if packet := xmp.updated(output):
        extra.append((exif.Base.XMLPacket, "B", len(packet), packet, True))
    if frame.geo:
        from ered_onnx._files.tiff import geotiff

        extra += geotiff.tags(output, frame.geo)
    colours, shown = lookup.page_options(output)
    colours.setdefault(
        "photometric", "miniswhite" if frame.inverted else _PHOTOMETRIC[frame.colour]
    )
    size, dots = (output.height, output.width), output.resolution
    segments = encoded()
    writer.write(
        segments,
        shape=size if samples == 1 else (samples, *size) if frame.planar else (*size, samples),
        dtype=output.dtype,
        planarconfig=None if samples == 1 else "separate" if frame.planar else "contig",
        extrasamples=frame.extras or None,
        tile=(_TILE, _TILE) if tiled else None,
        rowsperstrip=None if tiled else rows,
        compression="zlib" if deflate else None,
        predictor=predict,
        iccprofile=output.icc,
        resolution=tuple(min(x, 2**32 - 1) for x in dots[:2]) if dots else None,
        resolutionunit=dots[2] if dots else None,
        description=description,
        software=software,
        metadata=None,
        extratags=extra + shown,
        **colours,
    )
    # tifffile stops at the last segment; whatever makes the pieces must still run to its end.
    next(segments, None)


def _write_mask(writer: Any, output: Output) -> None:
    blocks = _blocks(output.mask(), _TILE, tiled=True)
    writer.write(
        _deflated(np.packbits(block, axis=1) for block in blocks),
        shape=(output.height, output.width),
        dtype=bool,
        photometric="mask",
        subfiletype=tifffile.FILETYPE.MASK,
        tile=(_TILE, _TILE),
        compression="zlib",
        software=False,
        metadata=None,
    )


def _deflated(blocks: Iterable[Array], predict: bool = False) -> Iterator[bytes]:
    previous = encoded = b""
    for block in blocks:
        content = block.tobytes()
        # A scene's empty tiles come in runs, and a run is compressed once.
        if content != previous:
            previous = content
            if predict:
                content = imagecodecs.delta_encode(block, axis=1).tobytes()
            # Higher levels take several times as long and gain little on photographs or speckle.
            encoded = bytes(imagecodecs.deflate_encode(content, level=1))
        yield encoded


def _blocks(pieces: Iterable[Array], rows: int, tiled: bool) -> Iterator[Array]:
    """Cut pieces of any height into strips of `rows`, or into square tiles padded with zeros."""
    for strip in _strips(pieces, rows):
        if not tiled:
            yield strip
            continue
        for left in range(0, strip.shape[1], rows):
            part = strip[:, left : left + rows]
            tile = np.zeros((rows, rows, strip.shape[2]), strip.dtype)
            tile[: part.shape[0], : part.shape[1]] = part
            yield tile


def _strips(pieces: Iterable[Array], rows: int) -> Iterator[Array]:
    held: list[Array] = []
    missing = rows
    for piece in pieces:
        while len(piece) >= missing:
            yield np.concatenate([*held, piece[:missing]])
            held, piece, missing = [], piece[missing:], rows
        held.append(piece)
        missing -= len(piece)
    if missing < rows:
        yield np.concatenate(held)


def _append_directories(file: BinaryIO, tags: list[exif.Tags]) -> None:
    """Add the Exif and GPS directories, which tifffile refuses to write.

    Each page has a placeholder one below the tag's code, so that the tags stay in order.
    """
    file.seek(0)
    header = file.read(16)
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        pages: list[Any] = [page for page in tiff.pages if not page.aspage().is_mask]
        big = tiff.is_bigtiff
    for page, its_tags in zip(pages, tags, strict=True):
        for group in (group for group in _DIRECTORIES if group in its_tags):
            file.write(b"\0" * (file.seek(0, 2) % 2))
            start = file.tell()
            inner = exif.directory(its_tags[group], group, header if big else header[:8])
            file.write(inner.tobytes(start))
            file.seek(page.tags[group - 1].offset)
            file.write(struct.pack("<HHQQ" if big else "<HHII", group, 16 if big else 4, 1, start))
