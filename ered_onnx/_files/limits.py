"""The largest images that are opened. Readers check a size before they decode any pixels."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ered_onnx.errors import InputError

MAX_PIXELS = 20_000_000_000
#: For formats that cannot be read by windows.
MAX_PIXELS_WHOLE = 300_000_000
MAX_SIDE = 1_000_000

_limit: ContextVar[int | None] = ContextVar("pixel_limit", default=None)


class TooLargeError(InputError):
    """An image has more pixels than `pixel_limit` allows."""

    pixels = 0


@contextmanager
def pixel_limit(pixels: int) -> Iterator[None]:
    """Within the block, this thread refuses a file whose pages hold more pixels in all."""
    token = _limit.set(pixels)
    try:
        yield
    finally:
        _limit.reset(token)


def check_pixel_limit(pixels: int) -> None:
    if (limit := _limit.get()) is not None and pixels > limit:
        error = TooLargeError(f"the image has {pixels:,} pixels, and the limit is {limit:,}")
        error.pixels = pixels
        raise error


def check_size(height: int, width: int, limit: int = MAX_PIXELS) -> None:
    if min(height, width) < 1:
        raise ValueError("it has no pixels")
    check_pixel_limit(height * width)
    if max(height, width) > MAX_SIDE:
        raise ValueError(f"{width}×{height} is past the limit of {MAX_SIDE:,} pixels a side")
    if height * width > limit:
        advice = "" if limit == MAX_PIXELS else " decoded at once; save it as a tiled TIFF"
        raise ValueError(f"{width}×{height} is past the limit of {limit:,} pixels{advice}")
