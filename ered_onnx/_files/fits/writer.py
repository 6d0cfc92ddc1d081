"""Writing FITS as the rows come, under the input's header if it had one."""

import math
import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any, BinaryIO

from astropy.io import fits

from ered_onnx import __version__
from ered_onnx._files.fits import wcs
from ered_onnx._files.fits.header import BLOCK, Header, zero_of
from ered_onnx._files.frames import shifted_bayer
from ered_onnx._files.metadata.geo import UNIT_LABELS
from ered_onnx._files.output.samples import Output
from ered_onnx._types import Array

# Keywords that describe how the input was stored, or its old values.
_STALE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|N?EXTEND|[PG]COUNT|INHERIT|BZERO|BSCALE|BLANK|CHECKSUM|"
    r"DATA(SUM|MIN|MAX)"
)


def write(file: BinaryIO, outputs: Sequence[Output]) -> None:
    """Pages of one size and type make a cube, and others go into extensions."""
    cubes = [list(alike) for _, alike in groupby(outputs, lambda x: (x.height, x.width, x.dtype))]
    source = outputs[0].frame.fits
    apart = bool(source and source.primary)
    if source and apart:
        header = fits.Header([("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True)])
        header.extend(_lasting(source.primary), strip=False, end=True)
        file.write(header.tostring().encode("ascii"))
    for number, cube in enumerate(cubes, apart):
        first = cube[0]
        planes = sum(output.frame.samples - len(output.frame.alphas) for output in cube)
        header = _structure(first, planes, is_primary=not number)
        header.extend([("INHERIT", False)] * apart)
        header.extend(_description(first), strip=False, end=True)
        file.write(header.tostring().encode("ascii"))
        for output in cube:
            _write_planes(file, output, top_down=bool(source and source.is_top_down))
        file.write(bytes(-file.tell() % BLOCK))


def _stored(strip: Array) -> bytes:
    if zero_of(strip.dtype):  # subtracting it flips the top bit
        strip = strip.view(f"u{strip.itemsize}") ^ (1 << (8 * strip.itemsize - 1))
    return strip.astype(strip.dtype.newbyteorder(">")).tobytes()


def _write_planes(file: BinaryIO, output: Output, top_down: bool) -> None:
    row_bytes = output.width * output.dtype.itemsize
    for index, strips in enumerate(output.planes()):
        if index in output.frame.alphas:
            continue
        start, top = file.tell(), 0
        for strip in strips:
            row = top if top_down else output.height - top - len(strip)
            file.seek(start + row * row_bytes)
            file.write(_stored(strip if top_down else strip[::-1]))
            top += len(strip)
        file.seek(start + output.height * row_bytes)


def _structure(output: Output, planes: int, is_primary: bool) -> Any:
    """The mandatory cards, in their order."""
    dtype, source = output.dtype, output.frame.fits
    others = source.axes()[2:] if source else []
    axes = [output.width, output.height, *(others if math.prod(others) == planes else [planes])]
    cards = [
        ("SIMPLE", True) if is_primary else ("XTENSION", "IMAGE"),
        ("BITPIX", 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)),
        ("NAXIS", len(axes)),
        *((f"NAXIS{number}", length) for number, length in enumerate(axes, 1)),
        *([("EXTEND", True)] if is_primary else [("PCOUNT", 0), ("GCOUNT", 1)]),
        *([("BSCALE", 1), ("BZERO", zero_of(dtype))] if zero_of(dtype) else []),
    ]
    return fits.Header(cards)


def _lasting(text: str) -> Any:
    """These cards as an astropy header, repaired, and without those that no result can keep."""
    cards = fits.Header.fromstring(re.sub("[^ -~]", "?", text)).cards
    for card in cards:
        card.verify("silentfix+ignore")
    stale = (_STALE, wcs.DISTORTION)
    return fits.Header([c for c in cards if not any(x.fullmatch(c.keyword) for x in stale)])


def _description(output: Output) -> Any:
    """The input's other cards, made true of the result."""
    frame, scale = output.frame, output.grid.scale
    source = frame.fits or Header("")
    header = _lasting(source.text)
    if frame.fits:
        width, height = source.axes()[:2]
        top, left = output.corner
        start = (left, top if source.is_top_down else height - top - frame.height)
        if is_part := (frame.width, frame.height) != (width, height):
            header.remove("S_REGION", ignore_missing=True)  # the whole image's outline on the sky
        if scale > 1 or is_part:
            wcs.move(header, start, scale, (output.width, output.height))
    else:
        header["ROWORDER"] = "BOTTOM-UP"
    if frame.bayer:
        for key in ("XBAYROFF", "YBAYROFF", *["BAYERPAT"] * (scale > 1)):
            header.remove(key, ignore_missing=True)
    if frame.bayer and scale == 1:
        first_row = 0 if source.is_top_down else frame.height - 1
        header["BAYERPAT"] = shifted_bayer(frame.bayer, first_row, 0)
    if output.new_units:
        header["BUNIT"] = UNIT_LABELS[output.new_units]
    header.add_history(f"Restored by ered-onnx {__version__}")
    if scale > 1:
        header.add_history(
            f"Upscaled by {scale}; values keep their level, so sums grow by {scale**2}"
        )
    return header
