"""Reading TIFF, a few strips or tiles at a time."""

import math
import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC

from ered_onnx._extras import require
from ered_onnx._files.disk import neighbours
from ered_onnx._files.frames import (
    ALPHA,
    BAND,
    BAYER_PATTERNS,
    CHANNELS,
    Colour,
    Frame,
    SharedFile,
    Source,
)
from ered_onnx._files.limits import check_size
from ered_onnx._files.metadata import exif
from ered_onnx._files.metadata.geo import GEO_TAGS
from ered_onnx._files.tiff import lookup
from ered_onnx._files.tiff.segments import Segments

# tifffile decodes some runs of a fax wrongly, and only the simplest of old-style JPEGs.
_FAX = (2, 3, 4)  # CCITT's RLE, group 3 and group 4, whose names differ between tifffile's versions
_BY_LIBTIFF = (*_FAX, COMPRESSION.OJPEG)
# Tags from this code up are private. The known ones are kept, or only describe the storage.
_PRIVATE = 32768
_KNOWN_TAGS = {*GEO_TAGS, 32995, 32996, 32997, 32998, 33432, 34665, 34675, 34853, 50674, 50838}
_TAG_NAMES = {33723: "IPTC", 34377: "Photoshop's resources", 50839: "ImageJ's labels and colours"}
_JPEG = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)
# For these microscopes' files tifffile would guess at pages, or open the other files of a set.
_AS_PLAIN_TIFF: dict[str, Any] = {
    f"is_{kind}": False for kind in ("lsm", "scanimage", "ome", "mmstack", "ndtiff")
}
_COLOURS: dict[int, Colour] = {
    PHOTOMETRIC.MINISWHITE: "grey",
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.PALETTE: "grey",
    PHOTOMETRIC.CFA: "grey",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}


def read(source: Source) -> list[Frame]:
    file, path = source.file, source.path
    shared = SharedFile(file)
    tiff = source.stack.enter_context(tifffile.TiffFile(file, **_AS_PLAIN_TIFF))
    pages: list[Any] = [tiff.pages[i] for i in range(len(tiff.pages))]
    _check_complete(tiff, pages, shared)
    full = [page for page in pages if not page.is_reduced and not page.is_mask]
    if not full and (len(pages) > 1 or pages[0].subifds):
        raise ValueError("only a preview of it can be read; develop a camera's raw file first")
    geographic = any(page.is_mask for page in pages) or neighbours.geographic(path)
    segments = Segments(shared)
    frames, session = [], None
    previews = any(page.is_reduced or page.subifds for page in pages)
    for page in full or pages:
        frame = _frame(page, shared, segments, _exif(file, page))
        if previews:
            frame = replace(frame, dropped=(*frame.dropped, "its previews and overviews"))
        if geographic or any(code in page.tags for code in GEO_TAGS):
            require("rasterio", "sar", f"the georeferenced raster {path}")
            from ered_onnx._files.gdal import reader as gdal_reader

            session = session or gdal_reader.start(source)
            # An absolute path cannot be taken for a URL.
            name = (f"GTIFF_DIR:{page.index + 1}:" if page.index else "") + str(path.absolute())
            # GDAL would turn CMYK into RGB, and leave a palette's indices as they are.
            own_pixels = not frame.palette and frame.colour != "cmyk"
            frame = gdal_reader.Raster(session, name, ["GTiff"]).describe(frame, own_pixels)
            frames.append(gdal_reader.with_prj(frame, path, session))
            continue
        # Stacks past 4 GB from ImageJ, and MetaMorph's, have one directory for all their images.
        stacked = len(pages) == 1 and (tiff.is_imagej or tiff.is_shaped or tiff.is_stk)
        count = tiff.series[0].size // page.size if stacked and page.is_final else 1
        if stacked and (tiff.imagej_metadata or {}).get("images", 1) > count * frame.samples:
            raise ValueError("it is truncated")
        more = [_frame(page, shared, segments, frame.exif, i) for i in range(1, count)]
        more = [replace(x, description="") for x in more]
        frames += [x.upright(page.tags.valueof("Orientation")) for x in (frame, *more)]
    # An unknown compression should show now, not after the work on earlier pages.
    for frame in (frames[0], frames[-1]):
        frame.read(slice(0, 1), slice(0, 1))
    return frames


def _check_complete(tiff: Any, pages: list[Any], shared: SharedFile) -> None:
    # tifffile stops without an error where the chain of pages leads out of the file.
    if not pages or any(shared.read(tiff.pages.next_page_offset, tiff.tiff.offsetsize)):
        raise ValueError("it is truncated or damaged")
    for page in pages:
        check_size(page.imagelength, page.imagewidth)
        extents = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        if page.compression == COMPRESSION.OJPEG and not extents:
            continue
        if len(extents) < math.prod(page.chunked) or max(map(sum, extents)) > shared.size:
            raise ValueError("it is truncated")
        # Likewise it drops a tag whose value lies outside the file.
        head = shared.read(page.offset, tiff.tiff.tagnosize)
        listed = struct.unpack(tiff.tiff.tagnoformat, head)[0]
        table = shared.read(page.offset + len(head), listed * tiff.tiff.tagsize)
        codes = np.frombuffer(table, tiff.byteorder + "u2")[:: tiff.tiff.tagsize // 2]
        if any(code not in page.tags for code in codes.tolist() if code in (273, 279, *GEO_TAGS)):
            raise ValueError("it is truncated or damaged")


def _frame(
    page: Any, shared: SharedFile, segments: Segments, block: bytes | None, image: int = 0
) -> Frame:
    planes, depth, height, width, interleaved = page.shaped
    jpeg = page.compression in _JPEG
    # The JPEG decoder converts to RGB, and so does libtiff.
    ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.bitspersample in (8, 12)
    by_libtiff = page.compression in _BY_LIBTIFF or (ycbcr and (planes > 1 or not jpeg))
    photometric = page.photometric if "PhotometricInterpretation" in page.tags else 1
    colour = "rgb" if ycbcr else _COLOURS.get(photometric)
    if colour is None or planes * interleaved < CHANNELS[colour]:
        name = getattr(photometric, "name", photometric)
        raise ValueError(f"its colour space is {name}; save it as grey, RGB or CMYK")
    if depth > 1 or page.dtype is None or not isinstance(page.bitspersample, int):
        raise ValueError("it is a volume or has an unusual sample type; save it as plain pages")
    dtype = np.dtype(np.uint8 if page.dtype == bool else page.dtype)
    packed = dtype.kind == "u" and page.bitspersample < 8 * dtype.itemsize

    if by_libtiff:
        reader = segments.whole_page_reader(page, rgb=ycbcr)
    elif page.is_final and page.bitspersample == 8 * dtype.itemsize and page.dataoffsets[0]:
        stored = dtype.newbyteorder(page.parent.byteorder)
        start = page.dataoffsets[0] + image * page.nbytes
        reader = shared.raw(start, (planes, height, width, interleaved), stored)
    else:
        reader = segments.reader(page, dtype)

    spare = planes * interleaved - CHANNELS[colour]
    # Some writers leave out the tag that calls the fourth sample alpha.
    unstated = ALPHA if (colour, spare) == ("rgb", 1) else BAND
    extras = (*map(int, page.extrasamples), *[unstated] * spare)[:spare]
    frame = Frame(
        height,
        width,
        dtype,
        reader,
        colour,
        extras,
        maximum=2**page.bitspersample - 1 if packed else None,
        inverted=photometric == PHOTOMETRIC.MINISWHITE,
        planar=planes > 1,
        lossy=jpeg,
        icc=page.iccprofile,
        exif=block,
        xmp=_xmp(page),
        dropped=_unknown_tags(page),
        resolution=_resolution(page),
        description=page.description,
        linear=photometric == PHOTOMETRIC.CFA and "LinearizationTable" not in page.tags,
        bayer=_bayer(page) if photometric == PHOTOMETRIC.CFA else None,
    )
    return lookup.with_colours(frame, page, page.parent.is_imagej)


def _bayer(page: Any) -> str:
    """The mosaic's pattern, from TIFF/EP's tags."""
    pattern = "".join("RGB?"[min(code, 3)] for code in page.tags.valueof(33422, ()))
    if pattern not in BAYER_PATTERNS:
        raise ValueError("its colour filter array is not Bayer's; develop it first")
    return pattern


def _xmp(page: Any) -> bytes | None:
    packet = page.tags.valueof(exif.Base.XMLPacket)
    packet = packet.encode() if isinstance(packet, str) else packet
    return packet.rstrip(b"\0") if isinstance(packet, bytes) else None


def _unknown_tags(page: Any) -> tuple[str, ...]:
    known = {*_KNOWN_TAGS, 50839} if page.is_imagej else _KNOWN_TAGS
    tags = [tag for tag in page.tags if tag.code >= _PRIVATE and tag.code not in known]
    return tuple(_TAG_NAMES.get(tag.code, f"the TIFF tag {tag.name}") for tag in tags)


def _resolution(page: Any) -> tuple[float, float, int] | None:
    with suppress(TypeError, ValueError, ZeroDivisionError):
        across, down = (n / d for n, d in map(page.tags.valueof, ("XResolution", "YResolution")))
        unit = int(page.resolutionunit)
        if min(across, down) > 0 and unit in (1, 2, 3) and (across, down, unit) != (1, 1, 1):
            return across, down, unit
    return None


def _exif(file: BinaryIO, page: Any) -> bytes | None:
    wanted = {*exif.DESCRIPTIVE, exif.IFD.Exif, exif.IFD.GPSInfo}
    if page.is_shaped or page.is_imagej or page.is_ome:
        wanted.remove(exif.Base.ImageDescription)
    if page.software == "tifffile.py":
        wanted.remove(exif.Base.Software)
    if not any(code in page.tags for code in wanted):
        return None
    tags = Image.Exif()
    tags.endian, tags.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    with suppress(Exception):
        tags.load_from_fp(file, page.offset)
    return exif.serialise({c: value for c, value in exif.parse(tags).items() if c in wanted})
