"""The standard streams: as text that survives a narrow encoding or a closed pipe, and as bytes."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, TextIO

from ered_onnx.errors import InputError, OutputError

# What writing gives once the reader has left: on Unix, on Windows, and on a closed descriptor.
_NO_READER = (errno.EPIPE, errno.EINVAL, errno.EBADF)


class _TolerantStream(io.TextIOBase):
    """Escapes characters that the encoding lacks, and discards text once the pipe is closed."""

    def __init__(self, stream: TextIO | None, name: str) -> None:
        self._stream, self._name = stream, name

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return getattr(self._stream, "encoding", None) or "utf-8"

    def isatty(self) -> bool:
        return bool(self._stream and self._stream.isatty())

    def fileno(self) -> int:
        return self._stream.fileno() if self._stream else super().fileno()

    def write(self, text: str) -> int:
        shown = str.encode(text, self.encoding, "backslashreplace").decode(self.encoding)
        # click probes a stream with empty text, and would swallow a failure there.
        if self._stream is None or not text:
            return len(text)
        try:
            self._stream.write(shown)
            self._stream.flush()
        except OSError as error:
            # Python flushes once more as it exits, and would fail there again.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())
            # A reader such as `head` has left, which is no reason to drop the work.
            if error.errno not in _NO_READER:
                raise OutputError(f"cannot write to {self._name}: {error.strerror}") from error
        return len(text)


@contextmanager
def tolerant_streams() -> Iterator[None]:
    before = sys.stdout, sys.stderr
    sys.stdout, sys.stderr = map(_TolerantStream, before, ("standard output", "standard error"))
    try:
        yield
    finally:
        sys.stdout, sys.stderr = before


def binary_stdin() -> BinaryIO:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("- reads an image from standard input, and none is piped in")
    return sys.stdin.buffer


@contextmanager
def binary_stdout() -> Iterator[BinaryIO]:
    """A stream of its own, so that Python does not flush it again at exit if the pipe breaks."""
    if sys.stdout.isatty():
        raise OutputError("the result would go to the terminal: redirect it, or give -o FILE")
    try:
        stream = os.fdopen(sys.stdout.fileno(), "wb", closefd=False)
    except OSError as error:
        raise OutputError("cannot write to standard output: it is closed") from error
    try:
        yield stream
    finally:
        with suppress(OSError):
            stream.close()
