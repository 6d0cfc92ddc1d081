"""The description of a file format: how to recognise, read and write it, and its limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import BinaryIO

from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.holds import Holds
from ered_onnx._files.limits import MAX_PIXELS, MAX_PIXELS_WHOLE, MAX_SIDE
from ered_onnx._files.output.samples import Output


@dataclass(frozen=True)
class Format:
    title: str
    suffixes: tuple[str, ...]
    #: A regular expression for the first bytes. If None, `read` returns [] for other formats.
    signature: bytes | None
    read: Callable[[Source], list[Frame]]
    write: Callable[[BinaryIO, Sequence[Output]], None] | None = None
    holds: Holds = Holds.NOTHING
    bits: int | None = None  # of the deepest unsigned integers; None where any type will do
    lossy: bool = False
    max_side: int = MAX_SIDE
    max_exif: int = 2**31  # bytes
    max_xmp: int = 2**31
    #: For a format that is only read: the suffixes whose results become PNG rather than TIFF.
    to_png: tuple[str, ...] = ()
    #: For a compressed variant that is only read: the suffix of the plain format.
    written_as: str = ""
    #: The module that `write` needs, and the extra that installs it.
    write_needs: tuple[str, str] | None = None

    @property
    def max_pixels(self) -> int:
        return MAX_PIXELS_WHOLE if self.bits else MAX_PIXELS
