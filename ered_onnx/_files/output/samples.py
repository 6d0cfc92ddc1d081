"""Restored bands of floats, turned back into the samples that a file stores."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ered_onnx._files.frames import Frame, full_scale, reading
from ered_onnx._files.holds import Holds, keeps_profile
from ered_onnx._files.output.casting import cast, step_off
from ered_onnx._files.output.enlarging import Rows
from ered_onnx._files.pages import Page, Stored
from ered_onnx._grid import Grid
from ered_onnx._types import Array

# Bands are converted in pieces of about this many samples, however tall they come.
PIECE = 1 << 20


@dataclass(frozen=True)
class Output:
    """The restored counterpart of one frame. Its samples can be taken once, in one of 3 ways."""

    frame: Frame
    pages: list[Page]
    pieces: Iterator[Array]  # of rows×width×channels; a file's outputs take them in turn
    grid: Grid
    units: str | None
    dtype: np.dtype
    holds: Holds
    scratch: Path

    @property
    def height(self) -> int:
        return self.frame.height * self.grid.scale

    @property
    def width(self) -> int:
        return self.frame.width * self.grid.scale

    @property
    def resized(self) -> bool:
        """Whether sizes in the input's metadata are stale."""
        return self.grid.scale > 1 or self.frame.reshaped

    @property
    def corner(self) -> tuple[float, float]:
        """The result's top left corner, in the input's pixels from the corner of its file."""
        row, col = (0.5 + float(self.grid.position(axis, np.array(-0.5))) for axis in (0, 1))
        return self.frame.origin[0] + row, self.frame.origin[1] + col

    @property
    def new_units(self) -> str | None:
        """The units of radar values, where the input's own label would be untrue of them."""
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
        """Bands of rows×width×samples. All pages but the last wait on disk for their turn."""
        with ExitStack() as stack:
            waiting = [(page, self._spool(page, stack)) for page in self.pages[:-1]]
            top = 0
            for last in self._page(self.pages[-1]):
                band = np.empty((len(last), self.width, self.frame.samples), self.dtype)
                band[..., self.pages[-1].channels] = last
                for page, spool in waiting:
                    band[..., page.channels] = self._unspool(spool, page, len(band))
                for index in self.frame.alphas:
                    band[..., index, None] = self._alpha(index, self._rows(top, len(band)))
                top += len(band)
                yield band

    def planes(self) -> Iterator[Iterator[Array]]:
        """For each sample in turn, its bands of rows×width×1."""
        owners = {page.channels.start: page for page in self.pages}
        for index in range(self.frame.samples):
            page = owners.get(index)
            if index in self.frame.alphas:
                yield (self._alpha(index, rows) for rows in self._spans())
            elif page and len(page.shape) == 2:
                yield self._page(page)
            elif page:
                with ExitStack() as stack:
                    spool = self._spool(page, stack)
                    for channel in range(3):
                        spool.seek(0)
                        yield (
                            self._unspool(spool, page, rows.bottom - rows.top)[..., channel, None]
                            for rows in self._spans()
                        )

    def whole(self) -> Array:
        """H×W×samples for the formats that are encoded at once and have one alpha at most."""
        frame, white = self.frame, full_scale(self.dtype)
        cmyk = frame.colour == "cmyk" and Holds.CMYK in self.holds
        pixels = np.empty((self.height, self.width, frame.samples), self.dtype)
        top = 0
        for band in self.interleaved():
            if frame.colour == "cmyk" and not cmyk:
                light = (white - band[..., :3]) * (1 - band[..., 3:4] / white)
                band[..., :3] = cast(light, self.dtype)
            pixels[top : top + len(band)] = band
            top += len(band)
        if frame.colour == "grey":
            channels = [0] * (1 + 2 * frame.grey_as_rgb)
        else:
            channels = list(range(3 + cmyk))
        channels += frame.alphas[:1] if Holds.ALPHA in self.holds else []
        return pixels if channels == list(range(frame.samples)) else pixels.take(channels, 2)

    def mask(self) -> Iterator[Array]:
        """Bands of the frame's mask, at the result's size."""
        assert self.frame.mask
        for rows in self._spans():
            with reading(self.pages[0].path):
                valid = self.frame.mask(*rows.source)
            yield rows.nearest(valid)

    def _rows(self, top: int, count: int) -> Rows:
        size = (self.frame.height, self.frame.width)
        return Rows(self.grid, size, top, min(top + count, self.height))

    def _spans(self) -> list[Rows]:
        step = max(1, PIECE // self.width)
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

    def _samples(self, page: Page, values: Array, rows: Rows) -> Array:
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
                values = np.where(missing, _spread(page, stored, rows), values)
            if page.premultiplied and Holds.ENCODINGS in self.holds:
                values = values * (alpha / full_scale(self.dtype))
        exact = self._encoded(page, values)
        samples = cast(exact, self.dtype)
        if frame.nodata is not None and Holds.GEO in self.holds:
            step_off(samples, exact, frame.nodata)
        if holes.any():
            filling = self._filling(page, rows.nearest(stored.values), hidden)
            np.copyto(samples, filling, where=holes, casting="unsafe")
        return samples

    def _filling(self, page: Page, stored: Array, hidden: Array) -> Array:
        """What goes into holes: the stored values, if the format marks them as the input did."""
        frame = self.frame
        if Holds.GEO in self.holds or (Holds.VALUES in self.holds and frame.is_array):
            return stored
        if Holds.VALUES in self.holds:
            return np.where(np.isfinite(stored), np.nan, stored)
        colours = cast(self._encoded(page, page.decoded(stored)), self.dtype)
        return colours * (hidden & (Holds.ALPHA in self.holds))

    def _alpha(self, index: int, rows: Rows) -> Array:
        with reading(self.pages[0].path):
            alpha = self.frame.read(*rows.source)[..., index, None]
        return self._opacity(alpha, rows)

    def _opacity(self, alpha: Array, rows: Rows) -> Array:
        gain = full_scale(self.dtype) / self.frame.full_scale
        return cast(rows.bilinear(alpha) * gain, self.dtype)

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


def _spread(page: Page, stored: Stored, rows: Rows) -> Array:
    """The observed pixels alone, interpolated."""
    seen = np.nan_to_num(page.observed(stored))
    return rows.bilinear(seen) / np.maximum(rows.bilinear(~stored.holes), 1e-9)
