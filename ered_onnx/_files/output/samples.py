"""Converting strips of restored rows, as floats, to the samples that a file stores."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ered_onnx._files.frames import Frame, full_scale, reading
from ered_onnx._files.holds import Holds, keeps_profile
from ered_onnx._files.output.casting import cast, move_off_nodata
from ered_onnx._files.output.enlarging import ResultRows
from ered_onnx._files.pages import Page, StoredWindow
from ered_onnx._grid import Grid
from ered_onnx._types import Array

# Rows are converted in strips of about this many samples.
STRIP_SAMPLES = 1 << 20


@dataclass(frozen=True)
class Output:
    """The result for one frame. A writer reads it once, by `interleaved`, `planes` or `whole`."""

    frame: Frame
    pages: list[Page]
    pieces: Iterator[Array]  # strips of rows×width×channels, shared by a file's outputs
    grid: Grid
    units: str | None
    dtype: np.dtype
    holds: Holds
    scratch: Path  # a folder on the result's disk; for a SNAP product, that of its bands

    @property
    def height(self) -> int:
        return self.frame.height * self.grid.scale

    @property
    def width(self) -> int:
        return self.frame.width * self.grid.scale

    @property
    def resized(self) -> bool:
        """Whether sizes in the input's metadata are stale."""
        return self.grid.scale > 1 or self.frame.reframed

    @property
    def corner(self) -> tuple[float, float]:
        """The result's top left corner, in the input's pixels from the corner of its file."""
        row, col = (0.5 + float(self.grid.position(axis, np.array(-0.5))) for axis in (0, 1))
        return self.frame.origin[0] + row, self.frame.origin[1] + col

    @property
    def new_units(self) -> str | None:
        """The units of a radar result, if they differ from the input's label."""
        if self.frame.dtype.kind == "c":
            return self.units or "amplitude"
        return self.units if {page.units for page in self.pages} - {None, self.units} else None

    @property
    def resolution(self) -> tuple[float, float, int] | None:
        dots, scale = self.frame.resolution, self.grid.scale
        return (dots[0] * scale, dots[1] * scale, dots[2]) if dots else None

    @property
    def icc(self) -> bytes | None:
        return self.frame.icc if keeps_profile(self.holds, self.frame) else None

    def interleaved(self) -> Iterator[Array]:
        """Yield strips of rows×width×samples. All pages but the last are buffered on disk."""
        with ExitStack() as stack:
            waiting = [(page, self._spool(page, stack)) for page in self.pages[:-1]]
            top = 0
            for last in self._page(self.pages[-1]):
                strip = np.empty((len(last), self.width, self.frame.samples), self.dtype)
                strip[..., self.pages[-1].channels] = last
                for page, spool in waiting:
                    strip[..., page.channels] = self._unspool(spool, page, len(strip))
                for index in self.frame.alphas:
                    strip[..., index, None] = self._alpha(index, self._rows(top, len(strip)))
                top += len(strip)
                yield strip

    def planes(self) -> Iterator[Iterator[Array]]:
        """For each channel in turn, yield an iterator over its strips of rows×width×1."""
        owners = {page.channels.start: page for page in self.pages}
        for index in range(self.frame.samples):
            page = owners.get(index)
            if index in self.frame.alphas:
                yield (self._alpha(index, rows) for rows in self._strip_rows())
            elif page and len(page.shape) == 2:
                yield self._page(page)
            elif page:
                with ExitStack() as stack:
                    spool = self._spool(page, stack)
                    for channel in range(3):
                        spool.seek(0)
                        yield (
                            self._unspool(spool, page, rows.bottom - rows.top)[..., channel, None]
                            for rows in self._strip_rows()
                        )

    def whole(self) -> Array:
        """H×W×samples for the formats that are encoded at once and have one alpha at most."""
        frame, white = self.frame, full_scale(self.dtype)
        cmyk = frame.colour == "cmyk" and Holds.CMYK in self.holds
        pixels = np.empty((self.height, self.width, frame.samples), self.dtype)
        top = 0
        for strip in self.interleaved():
            if frame.colour == "cmyk" and not cmyk:
                light = (white - strip[..., :3]) * (1 - strip[..., 3:4] / white)
                strip[..., :3] = cast(light, self.dtype)
            pixels[top : top + len(strip)] = strip
            top += len(strip)
        if frame.colour == "grey":
            channels = [0] * (1 + 2 * frame.grey_as_rgb)
        else:
            channels = list(range(3 + cmyk))
        channels += frame.alphas[:1] if Holds.ALPHA in self.holds else []
        return pixels if channels == list(range(frame.samples)) else pixels.take(channels, 2)

    def mask(self) -> Iterator[Array]:
        """Strips of the frame's mask, at the result's size."""
        assert self.frame.mask
        for rows in self._strip_rows():
            with reading(self.pages[0].path):
                valid = self.frame.mask(*rows.source)
            yield rows.nearest(valid)

    def _rows(self, top: int, count: int) -> ResultRows:
        size = (self.frame.height, self.frame.width)
        return ResultRows(self.grid, size, top, min(top + count, self.height))

    def _strip_rows(self) -> list[ResultRows]:
        step = max(1, STRIP_SAMPLES // self.width)
        return [self._rows(top, step) for top in range(0, self.height, step)]

    def _page(self, page: Page) -> Iterator[Array]:
        top = 0
        while top < self.height:
            piece = next(self.pieces)
            with np.errstate(over="ignore", invalid="ignore"):
                samples = self._samples(page, piece, self._rows(top, len(piece)))
            yield samples
            top += len(piece)

    def _encoded(self, page: Page, values: Array) -> Array:
        """Values in the file's own scale, before rounding."""
        if page.radar:
            gain, offset = page.calibration
            plain = Holds.VALUES in self.holds or (gain, offset) == (1, 0)
            return values if plain else (values - offset) / gain
        inverted = self.frame.inverted and Holds.ENCODINGS in self.holds
        return (1 - values if inverted else values) * full_scale(self.dtype)

    def _samples(self, page: Page, values: Array, rows: ResultRows) -> Array:
        frame = self.frame
        if not frame.may_have_holes:
            return cast(self._encoded(page, values), self.dtype)
        stored = page.stored(*rows.source)
        holes = rows.nearest(stored.holes)
        hidden = np.zeros_like(holes)
        if stored.alpha is not None:
            alpha = self._opacity(stored.alpha, rows)
            hidden = alpha <= 0
            # Enlarged, alpha fades out over transparent pixels, whose colours must not show.
            fringe = rows.nearest(stored.alpha <= 0) & ~hidden
            holes = holes & ~fringe
            if (missing := fringe & ~np.isfinite(values)).any():
                values = np.where(missing, _interpolated(page, stored, rows), values)
            if page.premultiplied and Holds.ENCODINGS in self.holds:
                values = values * (alpha / full_scale(self.dtype))
        exact = self._encoded(page, values)
        samples = cast(exact, self.dtype)
        if frame.nodata is not None and Holds.GEO in self.holds:
            move_off_nodata(samples, exact, frame.nodata)
        if holes.any():
            filling = self._hole_values(page, rows.nearest(stored.values), hidden)
            np.copyto(samples, filling, where=holes, casting="unsafe")
        return samples

    def _hole_values(self, page: Page, stored: Array, hidden: Array) -> Array:
        """The values for invalid pixels: the input's own, if the format marks them the same way."""
        frame = self.frame
        if Holds.GEO in self.holds or (Holds.VALUES in self.holds and frame.is_array):
            return stored
        if Holds.VALUES in self.holds or self.dtype.kind == "f":
            return np.where(np.isfinite(stored), np.nan, stored)
        colours = cast(self._encoded(page, page.decoded(stored)), self.dtype)
        return colours * (hidden & (Holds.ALPHA in self.holds))

    def _alpha(self, index: int, rows: ResultRows) -> Array:
        with reading(self.pages[0].path):
            alpha = self.frame.read(*rows.source)[..., index, None]
        return self._opacity(alpha, rows)

    def _opacity(self, alpha: Array, rows: ResultRows) -> Array:
        gain = full_scale(self.dtype) / self.frame.full_scale
        return cast(rows.bilinear(alpha) * gain, self.dtype)

    def _spool(self, page: Page, stack: ExitStack) -> IO[bytes]:
        # Beside the output, because the system's temporary folder is often in memory.
        spool = stack.enter_context(tempfile.TemporaryFile(dir=self.scratch))  # noqa: SIM115
        for strip in self._page(page):
            spool.write(strip.tobytes())
        spool.seek(0)
        return spool

    def _unspool(self, spool: IO[bytes], page: Page, rows: int) -> Array:
        count = rows * self.width * (page.channels.stop - page.channels.start)
        content = spool.read(count * self.dtype.itemsize)
        return np.frombuffer(content, self.dtype).reshape(rows, self.width, -1)


def _interpolated(page: Page, stored: StoredWindow, rows: ResultRows) -> Array:
    """Bilinear interpolation that gives no weight to invalid pixels."""
    seen = np.nan_to_num(page.observed(stored))
    return rows.bilinear(seen) / np.maximum(rows.bilinear(~stored.holes), 1e-9)
