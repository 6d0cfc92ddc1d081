"""An open file as pages of floats, read by windows. A page is a grey band or an RGB triple."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Self

import numpy as np

from ered_onnx._files.frames import CHANNELS, PREMULTIPLIED_ALPHA, Frame, reading
from ered_onnx._files.metadata.geo import units_in
from ered_onnx._files.metadata.tone import Tone, tone_of
from ered_onnx._types import Array
from ered_onnx.errors import InputError


@dataclass(frozen=True)
class StoredWindow:
    """A window of a page, in the file's own type and scale."""

    values: Array  # H×W×C, real
    holes: Array  # H×W×1, true where the pixel is not data
    alpha: Array | None  # H×W×1


@dataclass(frozen=True)
class Page:
    """One or three channels of a frame, which are restored together."""

    path: Path
    frame: Frame
    channels: slice
    radar: bool

    @property
    def precision(self) -> type[np.floating]:
        """float64 where float32 would round the stored values, which may lie on a large offset."""
        wide = np.result_type(self.frame.dtype, np.float32) in (np.float64, np.complex128)
        # Speckle is a factor, so that radar values have no offset, and its scenes are large.
        return np.float64 if wide and (self.frame.is_array or not self.radar) else np.float32

    @property
    def full_scale(self) -> int:
        """The stored value that reads as 1, unless the page is radar."""
        return self.frame.full_scale

    @property
    def premultiplied(self) -> bool:
        colour = self.channels.start < CHANNELS[self.frame.colour] and not self.radar
        return colour and self.frame.extras[:1] == (PREMULTIPLIED_ALPHA,)

    @property
    def shape(self) -> tuple[int, ...]:
        size = (self.frame.height, self.frame.width)
        return size if self.channels.stop - self.channels.start == 1 else (*size, 3)

    @property
    def calibration(self) -> tuple[float, float]:
        """The gain and offset that turn a stored radar value into the file's units."""
        geo = self.frame.geo
        band = geo.bands[self.channels.start] if geo and geo.bands else None
        return (band.scale or 1.0, band.offset) if band else (1.0, 0.0)

    @property
    def units(self) -> str | None:
        return _units(self) if self.radar else None

    def __getitem__(self, window: tuple[slice, slice], /) -> Array:
        """Floats, with NaN in every channel of a pixel that was not observed."""
        rows, cols = (range(n)[part] for n, part in zip(self.shape[:2], window, strict=True))
        if not rows or not cols:
            return np.empty((len(rows), len(cols), *self.shape[2:]), self.precision)
        spans = [slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in (rows, cols)]
        values = self.observed(self.stored(*spans))[:: rows.step, :: cols.step]
        return values if len(self.shape) == 3 else values[..., 0]

    def stored(self, rows: slice, cols: slice) -> StoredWindow:
        frame = self.frame
        with reading(self.path):
            samples = frame.read(rows, cols)
            valid = frame.mask(rows, cols) if frame.mask else None
        values = samples[..., self.channels]
        if values.dtype.kind == "c":
            modulus = np.abs(values)
            # GDAL marks complex no-data by the real part, but 0 + 5i is an ordinary echo.
            if frame.nodata:
                modulus[values.real == frame.nodata] = frame.nodata
            values = modulus
        holes = np.zeros((*values.shape[:2], 1), bool) if valid is None else ~valid
        with np.errstate(over="ignore", invalid="ignore"):
            if values.dtype.kind == "f":
                # The ends of the range mean no-data, however few digits of them were declared.
                limits = np.finfo(self.precision if frame.is_array else np.float32)
                usable = abs(values) < 0.9999 * float(limits.max)
                holes |= ~_in_all_channels(usable)
            if frame.nodata is not None:
                holes |= _in_all_channels(values == frame.nodata)
        alpha = samples[..., frame.alphas[0], None] if frame.alphas else None
        return StoredWindow(values, holes if alpha is None else holes | (alpha <= 0), alpha)

    def decoded(self, stored: Array) -> Array:
        """Scale stored values so that white is 1, or radar values to the file's physical units."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.radar:
                values, (gain, offset) = stored.astype(self.precision, order="C"), self.calibration
                return values if (gain, offset) == (1, 0) else values * gain + offset
            values = np.divide(stored, self.full_scale, dtype=self.precision, order="C")
        return 1 - values if self.frame.inverted else values

    def observed(self, stored: StoredWindow) -> Array:
        values = self.decoded(stored.values)
        if stored.holes.any():
            np.copyto(values, np.nan, where=stored.holes)
        if self.premultiplied and stored.alpha is not None:
            values /= stored.alpha / self.full_scale
        return values


@dataclass(frozen=True)
class ImageFile:
    """An open image file. Leaving its `with` block closes it, and every crop of it."""

    path: Path
    frames: Sequence[Frame]
    radar: bool
    close: Callable[[], None]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def pages_of(self, frame: Frame) -> list[Page]:
        together = 1 if self.radar or frame.colour == "grey" else 3
        alone = [i for i in range(together, frame.samples) if i not in frame.alphas]
        groups = [slice(0, together), *(slice(i, i + 1) for i in alone)]
        return [Page(self.path, frame, group, self.radar) for group in groups]

    @property
    def pages(self) -> list[Page]:
        return [page for frame in self.frames for page in self.pages_of(frame)]

    @property
    def names(self) -> list[str]:
        names = []
        for number, frame in enumerate(self.frames, 1):
            pages = self.pages_of(frame)
            for page in pages:
                band = _band_name(page, alone=len(pages) == 1)
                stacked = len(self.frames) > 1 or not band
                names.append(f"page {number} {band}".strip() if stacked else band)
        return names

    @property
    def is_complex(self) -> bool:
        """Whether the pages are the moduli of complex numbers."""
        return self.frames[0].dtype.kind == "c"

    @property
    def lossy(self) -> bool:
        return any(frame.lossy for frame in self.frames)

    @property
    def quantisation(self) -> Array | None:
        """The JPEG's 8×8 luminance table in natural order, turned as the image is."""
        return self.frames[0].quantisation

    @property
    def tone(self) -> Tone:
        return tone_of(self.frames[0])

    @property
    def units(self) -> str | None:
        """'amplitude', 'intensity' or 'db', where the file says the same of every band."""
        stated = {page.units for page in self.pages}
        return stated.pop() if len(stated) == 1 else None

    def crop(self, row: int, col: int, height: int, width: int) -> "ImageFile":
        for frame in self.frames:
            inside = row + height <= frame.height and col + width <= frame.width
            if min(row, col) < 0 or min(height, width) < 1 or not inside:
                raise InputError(
                    f"a window of {height} rows and {width} columns at row {row}, column {col} "
                    f"is not inside {self.path} ({frame.height} rows, {frame.width} columns)"
                )
        return replace(self, frames=[x.cropped(row, col, height, width) for x in self.frames])


def _in_all_channels(truths: Array) -> Array:
    # `all` is many times slower along so short an axis.
    return reduce(np.logical_and, np.split(truths, truths.shape[2], axis=2))


def _band_name(page: Page, alone: bool) -> str:
    index, geo = page.channels.start, page.frame.geo
    if len(page.shape) == 3:
        return "" if alone else "CMY" if page.frame.colour == "cmyk" else "RGB"
    if geo and geo.bands and geo.bands[index].name:
        return geo.bands[index].name
    if page.frame.colour == "cmyk" and index == 3:
        return "K"
    return "" if alone else f"band {index + 1}"


def _units(page: Page) -> str | None:
    frame = page.frame
    if frame.dtype.kind == "c":
        return "amplitude"
    for label in frame.geo.labels(page.channels.start) if frame.geo else ():
        found = units_in(label)
        # "Intensity_VV_db" is in decibels.
        if "db" in found or len(found) == 1:
            return found[0]
    # Calibrated products inherit the description, but not the type.
    if frame.dtype == np.uint16 and re.match(r"Sentinel-1\w? .*\bGRD\b", frame.description):
        return "amplitude"
    # Longer text, such as a processing history, mentions units that the file is not in.
    found = units_in(frame.description) if len(frame.description) < 80 else []
    return found[0] if len(found) == 1 else None
