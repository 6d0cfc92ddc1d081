"""Reading the first image of a FITS file by windows. Each plane of a cube is a frame."""

import gzip
import math
import tempfile
import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ered_onnx._extras import require
from ered_onnx._files.disk.copies import filling
from ered_onnx._files.fits.header import BLOCK, Header, Unit, first_image, zero_of
from ered_onnx._files.frames import BAYER_PATTERNS, Frame, Reader, SharedFile, Source, shifted_bayer
from ered_onnx._files.limits import check_pixel_limit, check_size
from ered_onnx._types import Array

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MAX_PLANES = 100_000
_FLIPPED = 4  # as an EXIF orientation


def read(source: Source) -> list[Frame]:
    unit, shared = first_image(source.file), SharedFile(source.file)
    more = shared.size - unit.start - unit.header.data_bytes >= BLOCK
    if unit.header.is_compressed:
        return _frames(*_decompressed(source, unit), unit, more)
    return _frames(unit.header, _planes(unit.header, shared, unit.start), unit, more)


def read_gzipped(source: Source) -> list[Frame]:
    """A gzip stream cannot be read by windows, so the pixels go to a temporary file."""
    with gzip.GzipFile(fileobj=source.file) as stream:
        if stream.read(6) != b"SIMPLE":
            return []
        stream.seek(0)
        unit = first_image(stream)  # type: ignore[arg-type]
        if unit.header.is_compressed:
            raise ValueError("it is tile-compressed and also gzipped; gunzip it first")
        planes, height, width = _shape(unit.header)
        data = source.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        remaining = planes * height * width * _type(unit.header).itemsize
        while chunk := stream.read(min(remaining, 1 << 20)):
            with filling(f"unpack {source.path}"):
                remaining -= data.write(chunk)
                data.flush()
        more = len(stream.read(BLOCK)) == BLOCK  # at the end, this verifies the checksum
    return _frames(unit.header, _planes(unit.header, SharedFile(data), 0), unit, more)


def _shape(header: Header) -> tuple[int, int, int]:
    """Planes, height and width, once they are known to be within the limits."""
    width, height, *others = header.axes("Z" * header.is_compressed)
    if not 0 < (planes := math.prod(others)) <= _MAX_PLANES:
        raise ValueError(f"it has {planes} planes, and the limit is {_MAX_PLANES:,}")
    check_pixel_limit(planes * height * width)
    check_size(height, width)
    return planes, height, width


def _type(header: Header) -> np.dtype:
    return np.dtype(_TYPES[int(header.number("BITPIX"))])


def _planes(header: Header, shared: SharedFile, start: int) -> Callable[[int], Reader]:
    (_, height, width), dtype = _shape(header), _type(header)
    size = height * width * dtype.itemsize
    return lambda plane: shared.raw(start + plane * size, (1, height, width, 1), dtype)


def _decompressed(source: Source, unit: Unit) -> tuple[Header, Callable[[int], Reader]]:
    """The header and planes of a tile-compressed image, which is stored as a table."""
    _shape(unit.header)
    require("astropy", "fits", f"the tile-compressed image {source.path}")
    from astropy.io import fits

    source.file.seek(0)
    units = source.stack.enter_context(fits.open(source.file, do_not_scale_image_data=True))
    image, lock = units[unit.index], threading.Lock()
    header = Header(image.header.tostring(endcard=False, padding=False))
    dtype = _type(header).newbyteorder("=")

    def reader(plane: int) -> Reader:
        index = tuple(map(int, np.unravel_index(plane, image.shape[:-2])))

        def read(rows: slice, cols: slice) -> Array:
            with lock:
                return image.section[*index, rows, cols].astype(dtype)[..., None]

        return read

    reader(_shape(header)[0] - 1)(slice(image.shape[-2] - 1, image.shape[-2]), slice(0, 1))
    return header, reader


def _frames(own: Header, reader: Callable[[int], Reader], unit: Unit, more: bool) -> list[Frame]:
    header, (planes, height, width) = own.inheriting(unit.primary), _shape(own)
    pattern = header.values.get("BAYERPAT", "").upper()
    is_mosaic = pattern in BAYER_PATTERNS and planes == 1
    shift = (int(header.number(f"{axis}BAYROFF")) for axis in "YX")
    others = more or unit.index > bool(unit.primary.text)
    first = Frame(
        height,
        width,
        _type(own).newbyteorder("="),
        reader(0),
        linear=True,
        bayer=shifted_bayer(pattern, *shift) if is_mosaic else None,
        fits=header,
        dropped=("its other FITS extensions",) * others,
    )
    frames = (_physical(replace(first, read=reader(plane)), own) for plane in range(planes))
    return [frame if header.is_top_down else frame.upright(_FLIPPED) for frame in frames]


def _physical(frame: Frame, header: Header) -> Frame:
    """Apply BSCALE and BZERO, and turn BLANK into NaN."""
    gain, offset = header.number("BSCALE", 1), header.number("BZERO")
    has_blank = "BLANK" in header.values and frame.dtype.kind != "f"
    blank = int(header.number("BLANK")) if has_blank else None
    if (gain, offset, blank) == (1, 0, None):
        return frame
    dtype = np.dtype({1: np.int8, 2: np.uint16, 4: np.uint32}.get(frame.dtype.itemsize, float))
    if frame.dtype.kind == "f" or (gain, offset, blank) != (1, zero_of(dtype), None):
        # float32 would round a wide integer, or a narrow one on a large offset.
        is_far = abs(offset) > 2**20 * abs(gain)
        dtype = np.result_type(frame.dtype, np.float64 if is_far else np.float32)

    def read(rows: slice, cols: slice) -> Array:
        stored = frame.read(rows, cols)
        return np.where(stored == blank, np.nan, stored * np.float64(gain) + offset).astype(dtype)

    return replace(frame, dtype=dtype, read=read)
