"""A series' result on disk, between its first tile and its last output.

No date is complete before the last tile, and a row of tiles with all dates would not fit in
memory. An interrupted run also resumes from this file. It is a line of JSON, padded to a fixed
length, and then the values as dates×H×W.
"""

import json
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ered_onnx._files.frames import SharedFile
from ered_onnx._types import Array
from ered_onnx.errors import OutputError

# Version 1 is laid out alike, but its tiles were made by release 1.1.0, which lost shared texture.
FORMAT_VERSION = 2
_HEADER = 512  # bytes, which a disk writes whole


class Spool:
    """A `TileStore`. `key` is a digest of the job, and a file with another key is replaced."""

    def __init__(self, path: Path, key: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self._shape, self._dtype = path, shape, dtype
        self._header = {"format_version": FORMAT_VERSION, "key": key}
        self._size = _HEADER + math.prod(shape) * dtype.itemsize
        self.done = 0
        with suppress(OSError, ValueError, KeyError, TypeError), path.open("rb") as file:
            found = json.loads(file.read(_HEADER))
            done = int(found["tiles"])
            known = found["key"] == key and found["format_version"] in (1, FORMAT_VERSION)
            if known and done > 0 and path.stat().st_size == self._size:
                self.done, self._header = done, found
        self.resumed, self.outdated = self.done, self._header["format_version"] == 1
        if not self.done:
            self._create()

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(f"cannot use {self.path}: {error.strerror or error}") from error

    def _create(self) -> None:
        with self._failing():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.unlink(missing_ok=True)
            if (free := shutil.disk_usage(self.path.parent).free) < self._size:
                raise OutputError(
                    f"the series needs {self._size / 1e9:.1f} GB in {self.path.parent} while it "
                    f"runs, and {free / 1e9:.1f} are free"
                )
            with self.path.open("xb") as file:
                file.truncate(self._size)

    def _offset(self, date: int, row: int = 0, col: int = 0) -> int:
        _, height, width = self._shape
        return _HEADER + ((date * height + row) * width + col) * self._dtype.itemsize

    def put(self, rows: slice, cols: slice, core: Array) -> None:
        with self._failing(), self.path.open("r+b") as file:
            for date, plane in enumerate(np.moveaxis(core, 2, 0)):
                for row, line in enumerate(plane.astype(self._dtype, copy=False), rows.start):
                    file.seek(self._offset(date, row, cols.start))
                    file.write(line.tobytes())
            # A tile counts only once it is on the disk.
            file.flush()
            os.fsync(file.fileno())
            self.done += 1
            file.seek(0)
            file.write(json.dumps(self._header | {"tiles": self.done}).ljust(_HEADER).encode())

    def get(self, rows: slice, cols: slice, date: int | None = None) -> Array:
        """Read a window of the results, as H×W×dates: of all the dates, or of only one."""
        count, height, width = self._shape
        shape = (count if date is None else 1, height, width, 1)
        with self._failing(), self.path.open("rb") as file:
            return SharedFile(file).raw(self._offset(date or 0), shape, self._dtype)(rows, cols)

    def remove(self) -> None:
        with suppress(OSError):
            self.path.unlink()
