"""Restored bands of floats, turned back into the samples that a file stores."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ered_onnx._files.layers import PREMULTIPLIED_ALPHA, Layer, full_scale, reading
from ered_onnx._files.pages import Page
from ered_onnx._types import Array
from ered_onnx.errors import OutputError

# Bands are converted in pieces of about this many pixels, however tall they come.
_PIECE = 1 << 20


@dataclass(frozen=True)
class Result:
    """The restored counterpart of one layer. Its samples can be pulled once, in one of 3 ways."""

    layer: Layer
    pages: list[Page]
    restored: Iterator[Iterable[Array]]  # shared by a file's results, which are pulled in order
    scale: int
    dtype: np.dtype
    format: str
    scratch: Path

    @property
    def height(self) -> int:
        return self.layer.height * self.scale

    @property
    def width(self) -> int:
        return self.layer.width * self.scale

    @property
    def resolution(self) -> tuple[float, float, int] | None:
        dots = self.layer.resolution
        return (dots[0] * self.scale, dots[1] * self.scale, dots[2]) if dots else None

    def interleaved(self) -> Iterator[Array]:
        """Bands of rows×width×samples. All pages but the last wait on disk for their turn."""
        with ExitStack() as stack:
            waiting = [(page, self._spool(page, stack)) for page in self.pages[:-1]]
            top = 0
            for last in self._page(self.pages[-1]):
                band = np.empty((len(last), self.width, self.layer.samples), self.dtype)
                band[..., self.pages[-1].channels] = last
                for page, spool in waiting:
                    band[..., page.channels] = self._unspool(spool, page, len(band))
                for index in self.layer.alphas:
                    band[..., index] = self._alpha(index, top, top + len(band))
                top += len(band)
                yield band

    def planes(self) -> Iterator[Iterator[Array]]:
        """For each sample in turn, its bands of rows×width×1."""
        owners = {page.channels.start: page for page in self.pages}
        for index in range(self.layer.samples):
            page = owners.get(index)
            if index in self.layer.alphas:
                yield (self._alpha(index, *rows)[..., None] for rows in self._spans())
            elif page and len(page.shape) == 2:
                yield self._page(page)
            elif page:
                with ExitStack() as stack:
                    spool = self._spool(page, stack)
                    for channel in range(3):
                        spool.seek(0)
                        yield (
                            self._unspool(spool, page, bottom - top)[..., channel, None]
                            for top, bottom in self._spans()
                        )

    def whole(self, *, alpha: bool, cmyk: bool) -> Array:
        """H×W×samples for the formats that are encoded at once and have plain alpha at most."""
        layer, white = self.layer, full_scale(self.dtype)
        pixels = np.empty((self.height, self.width, layer.samples), self.dtype)
        top = 0
        for band in self.interleaved():
            if PREMULTIPLIED_ALPHA in layer.extras[:1]:
                cover = np.maximum(band[..., -1:], 1) / white
                band[..., :-1] = _cast(band[..., :-1] / cover, self.dtype)
            if layer.colour == "cmyk" and not cmyk:
                light = (white - band[..., :3]) * (1 - band[..., 3:4] / white)
                band[..., :3] = _cast(light, self.dtype)
            pixels[top : top + len(band)] = band
            top += len(band)
        if layer.colour == "cmyk" and cmyk:
            channels = [0, 1, 2, 3]
        else:
            channels = [0, 1, 2] if layer.colour != "grey" else [0] * (1 + 2 * layer.grey_as_rgb)
        channels += layer.alphas[:1] if alpha else []
        return pixels if channels == list(range(layer.samples)) else pixels.take(channels, 2)

    def mask(self) -> Iterator[Array]:
        """Bands of the layer's mask, at the result's size."""
        assert self.layer.mask
        for top, bottom in self._spans():
            with reading(self.pages[0].path):
                valid = self.layer.mask(*self._source(top, bottom))
            yield self._enlarged(valid, top, bottom)

    def _spans(self) -> list[tuple[int, int]]:
        step = max(1, _PIECE // self.width)
        return [(top, min(top + step, self.height)) for top in range(0, self.height, step)]

    def _source(self, top: int, bottom: int) -> tuple[slice, slice]:
        return slice(top // self.scale, -(-bottom // self.scale)), slice(0, self.layer.width)

    def _enlarged(self, source: Array, top: int, bottom: int) -> Array:
        if self.scale == 1:
            return source
        rows = np.arange(top, bottom) // self.scale - top // self.scale
        return source[rows].repeat(self.scale, axis=1)

    def _page(self, page: Page) -> Iterator[Array]:
        bands = next(self.restored, None)
        if bands is None:
            raise OutputError(f"the result has fewer pages than {page.path}")
        top, step = 0, max(1, _PIECE // self.width)
        for band in bands:
            if band.shape[1:] != (self.width, *page.shape[2:]) or top + len(band) > self.height:
                raise OutputError(f"a band of shape {band.shape} does not fit {page.path}")
            for start in range(0, len(band), step):
                piece = np.atleast_3d(band[start : start + step])
                yield self._samples(page, piece, top)
                top += len(piece)
        if top != self.height:
            raise OutputError(f"the result for {page.path} has {top} rows of {self.height}")

    def _samples(self, page: Page, values: Array, top: int) -> Array:
        layer = self.layer
        if page.radar:
            gain, offset = page.calibration
            if self.format != "npy" and (gain, offset) != (1, 0):
                values = (values - offset) / gain
        else:
            values = 1 - values if layer.inverted and self.format == "tiff" else values
            values = values * full_scale(self.dtype)
        samples = _cast(values, self.dtype)
        if not page.radar and not (layer.geo and self.format == "tiff"):
            return samples
        bottom = top + len(values)
        source = page.stored(*self._source(top, bottom))
        stored, holes = (self._enlarged(part, top, bottom) for part in source)
        if layer.geo and self.format == "npy":
            # A .npy has no other way to mark a hole.
            stored = np.where(np.isfinite(stored), np.nan, stored)
        elif layer.geo and layer.geo.nodata is not None:
            _step_off(samples, values, layer.geo.nodata)
        np.copyto(samples, stored, where=holes, casting="unsafe")
        return samples

    def _alpha(self, index: int, top: int, bottom: int) -> Array:
        layer, scale = self.layer, self.scale
        rows, cols = self._source(top, bottom)
        if scale > 1:
            rows = slice(max(rows.start - 1, 0), min(rows.stop + 1, layer.height))
        with reading(self.pages[0].path):
            alpha = layer.read(rows, cols)[..., index]
        if scale > 1:
            import cv2

            size = (self.width, len(alpha) * scale)
            alpha = cv2.resize(alpha.astype(np.float64), size, interpolation=cv2.INTER_LINEAR)
            alpha = alpha[top - rows.start * scale : bottom - rows.start * scale]
        return _cast(alpha * (full_scale(self.dtype) / layer.white), self.dtype)

    def _spool(self, page: Page, stack: ExitStack) -> IO[bytes]:
        # Beside the output, because the system's temporary folder is often in memory.
        spool = stack.enter_context(tempfile.TemporaryFile(dir=self.scratch))  # noqa: SIM115
        for band in self._page(page):
            spool.write(band.tobytes())
        spool.seek(0)
        return spool

    def _unspool(self, spool: IO[bytes], page: Page, rows: int) -> Array:
        count = rows * self.width * (page.channels.stop - page.channels.start)
        content = spool.read(count * self.dtype.itemsize)
        return np.frombuffer(content, self.dtype).reshape(rows, self.width, -1)


def _cast(values: Array, dtype: np.dtype) -> Array:
    """A new array of `dtype`: integers rounded and clipped, floats only kept from overflowing."""
    if dtype.kind == "f":
        if values.dtype.itemsize > dtype.itemsize:
            values = np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max)
        return values.astype(dtype)
    # The top of a 32-bit type is not a float32, nor that of a 64-bit type a float64.
    rounded = np.rint(values, dtype=np.float64 if dtype.itemsize > 2 else None)
    limits = np.iinfo(dtype)
    highest = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    rounded[np.isnan(rounded)] = 0
    return np.clip(rounded, limits.min, highest, out=rounded).astype(dtype)


def _step_off(samples: Array, exact: Array, nodata: float) -> None:
    """Move samples that landed on the no-data value to the nearest value that is data."""
    with np.errstate(over="ignore"):
        landed = samples == nodata
    if not landed.any():
        return
    limits = np.finfo(samples.dtype) if samples.dtype.kind == "f" else np.iinfo(samples.dtype)
    up = ((exact[landed] >= nodata) | (nodata <= limits.min)) & (nodata < limits.max)
    step = 1.0
    if isinstance(limits, np.finfo):
        # GDAL takes floats within a few roundings of the no-data value for no-data too.
        step = max(abs(nodata) * 8 * float(limits.eps), float(limits.tiny))
    samples[landed] = nodata + np.where(up, step, -step)
