"""What every format's reader returns: one stored image, read by windows, with its metadata."""

import mmap
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from ered_onnx._files.fits.header import Header
from ered_onnx._files.metadata.geo import Geo
from ered_onnx._files.quiet import quietly
from ered_onnx._text import printable
from ered_onnx._types import Array
from ered_onnx.errors import EredError, InputError

_READ_BYTES = 1 << 20

# TIFF's codes, which serve for every format.
BAND, PREMULTIPLIED_ALPHA, ALPHA = 0, 1, 2
NO_UNIT, INCH, CENTIMETRE = 1, 2, 3

BAYER_PATTERNS = ("RGGB", "GRBG", "GBRG", "BGGR")

Colour = Literal["grey", "rgb", "cmyk"]
CHANNELS = {"grey": 1, "rgb": 3, "cmyk": 4}

# (rows, columns) -> H×W×samples. The slices have a start and a stop, and lie inside the image.
Reader = Callable[[slice, slice], Array]


@dataclass(frozen=True)
class Source:
    """The open file that is passed to a format's reader."""

    path: Path
    file: BinaryIO
    radar: bool  # its bands are measurements, not colours
    stack: ExitStack  # closes with the image


@dataclass(frozen=True)
class SnapBand:
    """How a SNAP product stores one of a frame's bands."""

    file: Path
    dtype: np.dtype
    nodata: float | None


@dataclass(frozen=True)
class Frame:
    """One image of a file, upright, in its stored type: colour samples first, then `extras`."""

    height: int
    width: int
    dtype: np.dtype
    read: Reader
    colour: Colour = "grey"
    extras: tuple[int, ...] = ()
    maximum: int | None = None  # the stored white, where it is below the type's
    inverted: bool = False  # zero is white
    planar: bool = False
    palette: bool = False  # `read` has already looked the colours up
    lookup: Array | None = None  # 256×3 colours in which the grey values are shown
    imagej: Mapping[str, Any] | None = None  # its labels, channels' colours, ranges and overlays
    grey_as_rgb: bool = False  # one channel, which the file showed as three equal ones
    is_array: bool = False  # from NumPy: the result keeps its dtype and precision
    channel_axis: bool = False  # an array of H×W×1
    lossy: bool = False
    quantisation: Array | None = None
    linear: bool = False  # the format itself says that values are proportional to light
    bayer: str | None = None  # the colours of a mosaic's top left 2×2 pixels, row by row
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    resolution: tuple[float, float, int] | None = None  # across, down, unit
    description: str = ""
    png_chunks: tuple[bytes, ...] = ()
    geo: Geo | None = None
    fits: Header | None = None
    snap_bands: tuple[SnapBand, ...] = ()
    mask: Reader | None = None  # H×W×1, true where there is data
    dropped: tuple[str, ...] = ()  # parts of the file that no result keeps, named for a note
    notes: tuple[str, ...] = ()  # damage that a user should know of
    origin: tuple[int, int] = (0, 0)  # the row and column in the uncropped image
    reframed: bool = False  # turned or cropped, so that sizes in the metadata are stale

    @classmethod
    def of(cls, pixels: Array) -> "Frame":
        """Grey or RGB pixels in memory, H×W×samples, with or without alpha."""
        height, width, samples = pixels.shape
        colour: Colour = "rgb" if samples > 2 else "grey"
        extras = (ALPHA,) * (samples - CHANNELS[colour])
        return cls(height, width, pixels.dtype, lambda r, c: pixels[r, c], colour, extras)

    @property
    def samples(self) -> int:
        return CHANNELS[self.colour] + len(self.extras)

    @property
    def alphas(self) -> list[int]:
        return [i for i, kind in enumerate(self.extras, CHANNELS[self.colour]) if kind != BAND]

    @property
    def full_scale(self) -> int:
        return self.maximum or full_scale(self.dtype)

    @property
    def nodata(self) -> float | None:
        return self.geo.nodata if self.geo else None

    @property
    def may_have_holes(self) -> bool:
        return self.dtype.kind in "fc" or self.nodata is not None or bool(self.mask or self.alphas)

    def cropped(self, row: int, col: int, height: int, width: int) -> "Frame":
        def shifted(read: Reader) -> Reader:
            return lambda r, c: read(
                slice(r.start + row, r.stop + row), slice(c.start + col, c.stop + col)
            )

        return replace(
            self,
            height=height,
            width=width,
            read=shifted(self.read),
            mask=shifted(self.mask) if self.mask else None,
            bayer=shifted_bayer(self.bayer, row, col),
            origin=(self.origin[0] + row, self.origin[1] + col),
            reframed=True,
        )

    def with_palette(self, table: Array) -> "Frame":
        """Treat the first sample as an index into `table`, an N×3 palette."""
        grey = bool((table == table[:, :1]).all())
        table = table[:, :1] if grey else table
        gain = full_scale(table.dtype) / self.full_scale

        def read(rows: slice, cols: slice) -> Array:
            samples = self.read(rows, cols)
            extras = np.rint(samples[..., 1:] * gain).astype(table.dtype)
            return np.concatenate([table[samples[..., 0]], extras], axis=2)

        return replace(
            self,
            read=read,
            dtype=table.dtype,
            colour="grey" if grey else "rgb",
            maximum=None,
            palette=True,
            icc=None if grey else self.icc,
        )

    def upright(self, orientation: object) -> "Frame":
        """The frame as a viewer shows it, given its EXIF or TIFF orientation."""
        if orientation not in range(2, 9):
            return self
        swap = orientation in (5, 6, 7, 8)
        down = -1 if orientation in (3, 4, 6, 7) else 1
        across = -1 if orientation in (2, 3, 7, 8) else 1

        def read(rows: slice, cols: slice) -> Array:
            if swap:
                rows, cols = cols, rows
            if down < 0:
                rows = slice(self.height - rows.stop, self.height - rows.start)
            if across < 0:
                cols = slice(self.width - cols.stop, self.width - cols.start)
            window = self.read(rows, cols)[::down, ::across]
            return window.swapaxes(0, 1) if swap else window

        bayer = shifted_bayer(
            self.bayer, (down < 0) * (self.height - 1), (across < 0) * (self.width - 1)
        )
        bayer = bayer[::2] + bayer[1::2] if bayer and swap else bayer
        turned = replace(self, read=read, bayer=bayer, reframed=True)
        if not swap:
            return turned
        dots = self.resolution
        resolution = (dots[1], dots[0], dots[2]) if dots else None
        table = None if self.quantisation is None else self.quantisation.T
        return replace(
            turned, height=self.width, width=self.height, resolution=resolution, quantisation=table
        )


def shifted_bayer(pattern: str | None, row: int, col: int) -> str | None:
    """The pattern of the same mosaic, starting from that pixel."""
    cells = product((row, row + 1), (col, col + 1))
    return pattern and "".join(pattern[2 * (r % 2) + c % 2] for r, c in cells)


def full_scale(dtype: np.dtype) -> int:
    return int(np.iinfo(dtype).max) if dtype.kind in "ui" else 1


def open_file(path: Path) -> BinaryIO:
    # Opening a pipe would wait for ever.
    if path.exists() and not path.is_file():
        raise ValueError("it is a folder" if path.is_dir() else "it is not an ordinary file")
    if not path.stat().st_size:
        raise ValueError("it is empty")
    return path.open("rb")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure into one line that names the file. Decoders raise every kind of exception."""
    try:
        with quietly():
            yield
    except (EredError, MemoryError):
        raise
    except Exception as error:
        reason = printable(" ".join(str(getattr(error, "strerror", None) or error).split())[:400])
        if not reason or not isinstance(error, OSError | ValueError):
            reason = f"it is damaged or of an unsupported kind ({reason or type(error).__name__})"
        raise InputError(f"cannot read {printable(str(path))}: {reason}") from error


class SharedFile:
    """An open file that several threads read at offsets of their own."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._lock = threading.Lock()
        self.size = file.seek(0, 2)
        file.seek(0)

    def read(self, offset: int, count: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            content = self._file.read(count)
        if len(content) < count:
            raise ValueError("it is truncated")
        return content

    def mapped(self) -> mmap.mmap:
        """The content, in which changes do not reach the file."""
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_COPY)

    def raw(self, offset: int, shape: tuple[int, int, int, int], dtype: np.dtype) -> Reader:
        """A reader of uncompressed planes×H×W×samples. A memory map would stay resident."""
        planes, height, width, samples = shape
        pixel = samples * dtype.itemsize
        if offset + planes * height * width * pixel > self.size:
            raise ValueError("it is truncated")

        def read(rows: slice, cols: slice) -> Array:
            tall, wide = rows.stop - rows.start, cols.stop - cols.start
            window = np.empty((tall, wide, planes, samples), dtype.newbyteorder("="))
            # Whole rows follow one another in the file, and are read many at a time.
            step = max(_READ_BYTES // (width * pixel), 1) if wide == width else 1
            for plane, row in product(range(planes), range(0, tall, step)):
                start = offset + ((plane * height + rows.start + row) * width + cols.start) * pixel
                part = window[row : row + step, :, plane]
                part[:] = np.frombuffer(self.read(start, part.nbytes), dtype).reshape(part.shape)
            return window.reshape(tall, wide, planes * samples)

        return read
