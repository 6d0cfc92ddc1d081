"""An open file as the restoration sees it: pages of floats, read by windows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from ered_onnx._files.layers import Layer, reading
from ered_onnx._types import Array
from ered_onnx.errors import InputError

_UNIT_WORDS = {
    "db": {"db", "decibel", "decibels"},
    "amplitude": {"amplitude", "magnitude"},
    "intensity": {"intensity", "power"},
}


@dataclass(frozen=True)
class Page:
    """One or three samples of a layer, which are restored together."""

    path: Path
    layer: Layer
    channels: slice
    radar: bool
    precision: type[np.floating]

    @property
    def shape(self) -> tuple[int, ...]:
        size = (self.layer.height, self.layer.width)
        return size if self.channels.stop - self.channels.start == 1 else (*size, 3)

    @property
    def calibration(self) -> tuple[float, float]:
        """The gain and offset that turn a stored radar value into the file's units."""
        geo = self.layer.geo
        band = geo.bands[self.channels.start] if geo and geo.bands else None
        return (band.scale or 1.0, band.offset) if band else (1.0, 0.0)

    def __getitem__(self, window: tuple[slice, slice], /) -> Array:
        rows, cols = (range(n)[part] for n, part in zip(self.shape[:2], window, strict=True))
        if not rows or not cols:
            return np.empty((len(rows), len(cols), *self.shape[2:]), self.precision)
        spans = [slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in (rows, cols)]
        stored, holes = self.stored(*spans)
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(self.precision, order="C")
        if self.radar:
            values[holes] = np.nan
            gain, offset = self.calibration
            if (gain, offset) != (1, 0):
                values = values * gain + offset
        else:
            values /= self.layer.white
            if self.layer.inverted:
                values = 1 - values
        values = values[:: rows.step, :: cols.step]
        return values if len(self.shape) == 3 else values[..., 0]

    def stored(self, rows: slice, cols: slice) -> tuple[Array, Array]:
        """The real values as stored, H×W×C, and where they are not data."""
        layer = self.layer
        with reading(self.path):
            samples = layer.read(rows, cols)
            valid = layer.mask(rows, cols) if layer.mask else None
        values = samples[..., self.channels]
        if values.dtype.kind == "c":
            modulus = np.abs(values)
            # GDAL marks complex no-data by the real part, but 0 + 5i is an ordinary echo.
            if layer.geo and layer.geo.nodata:
                modulus[values.real == layer.geo.nodata] = layer.geo.nodata
            values = modulus
        holes = ~np.isfinite(values) if self.radar else np.zeros(values.shape, bool)
        if layer.geo and layer.geo.nodata is not None:
            with np.errstate(over="ignore"):
                holes |= values == layer.geo.nodata
        if valid is not None:
            holes |= ~valid
        if self.radar and layer.alphas:
            holes |= samples[..., layer.alphas[:1]] == 0
        return values, holes


@dataclass(frozen=True)
class Picture:
    """An open picture file. Leaving its `with` block closes it, and every crop of it."""

    path: Path
    format: str
    layers: Sequence[Layer]
    radar: bool
    close: Callable[[], None]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def pages_of(self, layer: Layer) -> list[Page]:
        together = 1 if self.radar or layer.colour == "grey" else 3
        alone = [i for i in range(together, layer.samples) if i not in layer.alphas]
        groups = [slice(0, together), *(slice(i, i + 1) for i in alone)]
        double = self.format == "npy" and layer.dtype in (np.float64, np.complex128)
        precision = np.float64 if double else np.float32
        return [Page(self.path, layer, group, self.radar, precision) for group in groups]

    @property
    def pages(self) -> list[Page]:
        return [page for layer in self.layers for page in self.pages_of(layer)]

    @property
    def names(self) -> list[str]:
        names = []
        for number, layer in enumerate(self.layers, 1):
            pages = self.pages_of(layer)
            for page in pages:
                band = _band_name(page, alone=len(pages) == 1)
                stacked = len(self.layers) > 1 or not band
                names.append(f"page {number} {band}".strip() if stacked else band)
        return names

    @property
    def lossy(self) -> bool:
        return any(layer.lossy for layer in self.layers)

    @property
    def quantisation(self) -> Array | None:
        """The JPEG's 8×8 luminance table in natural order, turned as the picture is."""
        return self.layers[0].quantisation

    @property
    def units(self) -> str | None:
        """'amplitude', 'intensity' or 'db', where the file says the same of every band."""
        stated = {_units(page) for page in self.pages} if self.radar else set()
        return stated.pop() if len(stated) == 1 else None

    def crop(self, row: int, col: int, height: int, width: int) -> "Picture":
        for layer in self.layers:
            inside = row + height <= layer.height and col + width <= layer.width
            if min(row, col) < 0 or min(height, width) < 1 or not inside:
                raise InputError(
                    f"a window of {height} rows and {width} columns at row {row}, column {col} "
                    f"is not inside {self.path} ({layer.height} rows, {layer.width} columns)"
                )
        return replace(self, layers=[x.cropped(row, col, height, width) for x in self.layers])


def _band_name(page: Page, alone: bool) -> str:
    index, geo = page.channels.start, page.layer.geo
    if len(page.shape) == 3:
        return "" if alone else "CMY" if page.layer.colour == "cmyk" else "RGB"
    if geo and geo.bands and geo.bands[index].name:
        return geo.bands[index].name
    if page.layer.colour == "cmyk" and index == 3:
        return "K"
    return "" if alone else f"band {index + 1}"


def _units_in(text: str) -> list[str]:
    words = set(re.findall("[a-z]+", text.lower()))
    return [units for units, names in _UNIT_WORDS.items() if words & names]


def _units(page: Page) -> str | None:
    layer = page.layer
    if layer.dtype.kind == "c":
        return "amplitude"
    for label in layer.geo.labels(page.channels.start) if layer.geo else ():
        found = _units_in(label)
        # "Intensity_VV_db" is in decibels.
        if "db" in found or len(found) == 1:
            return found[0]
    # Calibrated products inherit the description, but not the type.
    if layer.dtype == np.uint16 and re.match(r"Sentinel-1\w? .*\bGRD\b", layer.description):
        return "amplitude"
    # Longer text, such as a processing history, mentions units that the file is not in.
    found = _units_in(layer.description) if len(layer.description) < 80 else []
    return found[0] if len(found) == 1 else None
