"""Noting a PSF that may be upside down, because FITS stores its bottom row first."""

from contextlib import suppress
from pathlib import Path

from ered_onnx._files.fits.header import Header
from ered_onnx._files.frames import Frame
from ered_onnx._files.images import open_image
from ered_onnx._files.kernels.loading import picked_parts
from ered_onnx._types import Array
from ered_onnx.errors import InputError

_ASYMMETRY = 0.1  # the sum of |kernel − flipped kernel| above which a flip matters


def _order(header: Header | None) -> str:
    return "bottom-up" if header and not header.is_top_down else "top-down"


def row_order_notes(name: str, kernel: Array, frame: Frame) -> list[str]:
    """A note if the kernel's file `name` and the image `frame` store rows in opposite orders."""
    if abs(kernel - kernel[::-1]).sum((0, 1)).max() < _ASYMMETRY:
        return []
    header = None
    with suppress(InputError), open_image(Path(picked_parts(name)[0])) as image:
        header = image.frames[0].fits
    if _order(header) == _order(frame.fits) or (header and "ROWORDER" in header.values):
        return []
    return [
        f"the image's rows are stored {_order(frame.fits)} and the PSF's {_order(header)}; both "
        "are taken as displayed, so flip a PSF that was made from the image's stored array"
    ]
