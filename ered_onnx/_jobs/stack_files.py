"""The files of a series: one of them open at a time, and .npy arrays with the dates first."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from ered_onnx._files import registry
from ered_onnx._files.disk import atomic
from ered_onnx._files.frames import Frame, SharedFile, open_file, reading
from ered_onnx._files.images import ImageFile, check_output, create_image, open_image
from ered_onnx._files.limits import check_size
from ered_onnx._files.output import losses
from ered_onnx._files.output.samples import Output
from ered_onnx._files.output.writer import Writer
from ered_onnx._grid import Grid
from ered_onnx._pipeline.arrays import check_dates_first
from ered_onnx._types import Array

#: Row, column, height and width.
Crop = tuple[int, int, int, int]
_MOST_BANDS = 16  # of an array that is H×W×bands
_SAMPLES = 32_000_000  # the most values that are read at once: more than a tile has


def _open_array(path: Path) -> ImageFile | None:
    """A page for each date, if the file is an array of dates×H×W."""
    with ExitStack() as stack, reading(path):
        file = stack.enter_context(open_file(path))
        if not file.read(8).startswith(npy_format.MAGIC_PREFIX):
            return None
        mapped = np.load(path, mmap_mode="r")  # for its header: a map's pages would stay resident
        if mapped.ndim != 3 or mapped.shape[2] <= _MOST_BANDS or mapped.dtype.kind not in "uifc":
            return None
        check_dates_first(mapped.shape, str(path))
        (count, height, width), dtype, shared = mapped.shape, mapped.dtype, SharedFile(file)
        check_size(height, width)

        def frame(date: int) -> Frame:
            native = dtype.newbyteorder("=")
            if np.isfortran(mapped):
                read = shared.raw(mapped.offset, (1, width, height, count), dtype)
                turned = Frame(width, height, native, lambda r, c: read(r, c)[..., date, None])
                return replace(turned.upright(5), is_array=True)
            start = mapped.offset + date * mapped[0].nbytes
            read = shared.raw(start, (1, height, width, 1), dtype)
            return Frame(height, width, native, read, is_array=True)

        return ImageFile(path, [frame(date) for date in range(count)], True, stack.pop_all().close)


def _cached(frame: Frame) -> Frame:
    """The frame with its last window cached: bands are read in turn, and decoded all at once."""

    @lru_cache(1)
    def window(top: int, bottom: int, left: int, right: int) -> Array:
        return frame.read(slice(top, bottom), slice(left, right))

    return replace(frame, read=lambda r, c: window(r.start, r.stop, c.start, c.stop))


class OneOpen:
    """Opens files one at a time, since each open reader caches a row of decoded tiles."""

    def __init__(self, only_file: bool) -> None:
        self._only_file = only_file
        self._image: ImageFile | None = None
        #: The part of each frame of a file that is used, where that is not all of it.
        self.crops: dict[Path, list[Crop]] = {}

    def __call__(self, path: Path) -> ImageFile:
        """Open a file, which stays open until another is asked for."""
        if self._image is None or self._image.path != path:
            self.close()
            image = _open_array(path) if self._only_file else None
            image = image or open_image(path, radar=True)
            if len(image.frames) == 1 and image.frames[0].samples > 1:
                image = replace(image, frames=[_cached(image.frames[0])])
            self._image = image
        if path not in self.crops:
            return self._image
        parts = zip(self._image.frames, self.crops[path], strict=True)
        return replace(self._image, frames=[frame.cropped(*crop) for frame, crop in parts])

    def close(self) -> None:
        if self._image:
            self._image.close()
        self._image = None


@dataclass(frozen=True)
class FilePage:
    """A page or band of a file that is opened when it is read."""

    files: OneOpen
    path: Path
    index: int
    shape: tuple[int, ...]

    def __getitem__(self, window: tuple[slice, slice], /) -> Array:
        page = self.files(self.path).pages[self.index]
        rows, cols = (range(side)[part] for side, part in zip(self.shape, window, strict=True))
        step = max(_SAMPLES // (len(cols) * page.frame.samples), 1)
        parts = [page[top : min(top + step, rows.stop), window[1]] for top in rows[::step]]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _stays_an_array(path: Path, like: ImageFile) -> bool:
    return len(like.frames) > 1 and like.frames[0].is_array and path.suffix.lower() == ".npy"


def check_result(path: Path, like: ImageFile) -> list[str]:
    """Refuse a format that cannot hold the result, and otherwise list what it will lose."""
    return [] if _stays_an_array(path, like) else check_output(path, like)


@contextmanager
def create_result(path: Path, like: ImageFile, units: str | None) -> Iterator[Writer]:
    """Write a result as `like` was stored, which for an array of dates is dates×H×W."""
    if not _stays_an_array(path, like):
        with create_image(path, like, Grid(), units) as writer:
            yield writer
        return
    target, shapes = registry.for_output(path), [page.shape for page in like.pages]
    dtype = losses.stored_type(target, like.frames[0])

    def encode(pieces: Iterator[Array]) -> None:
        header = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False}
        with temporary.open("wb") as file:
            npy_format.write_array_header_1_0(file, header | {"shape": (len(shapes), *shapes[0])})
            for page in like.pages:
                date = Output(
                    page.frame, [page], pieces, Grid(), units, dtype, target.holds, path.parent
                )
                for band in date.interleaved():
                    file.write(band.tobytes())

    with atomic.replacing(path) as temporary, closing(Writer(shapes, encode)) as writer:
        yield writer
        writer.finish()
