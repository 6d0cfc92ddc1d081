"""Which uploads reach a reader: only formats that hold all their own data.

These are allow-lists, so a reader that is added to `_files` is not exposed until it is named here.
"""

from pathlib import Path

from ered_onnx._files import registry
from ered_onnx._files.unsupported import kind_of
from ered_onnx._serve.limits import Refusal

#: The titles of the formats that are served. Each is told by its first bytes, never by a name.
SERVED = (
    *("PNG", "JPEG", "TIFF", "WebP", "HEIC", "AVIF", "FITS", ".npy"),
    *("BMP", "GIF", "JPEG 2000", "PNM", "PFM", "SGI"),
    *("CZI", "ND2", "LIF", "DeltaVision"),
)
_HDF5 = (b"MATLAB 7.3", b"\x89HDF")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(registry.START)


def _not_served(start: bytes, name: str) -> Refusal:
    kind = kind_of(start) or (
        f"none of {', '.join(SERVED)}; other formats, and all that can name files as VRT does, "
        "are read only by the command"
    )
    return Refusal(415, f"cannot read {name}: it is {kind}")


def check_image_format(path: Path, name: str) -> None:
    """Refuse an image whose format is not served. An empty file is left to the reader."""
    known = registry.for_content(start := _start(path))
    if start and not (known and known.title in SERVED):
        raise _not_served(start, name)


def check_psf_format(path: Path, name: str) -> None:
    """Refuse a PSF whose format is not served. Text and MATLAB files are, besides images."""
    known = registry.for_content(start := _start(path))
    if start.startswith(_HDF5):
        advice = "save it with MATLAB's -v7, or as .npy"
        raise Refusal(415, f"cannot read {name}: it is HDF5, which can name other files; {advice}")
    if known and known.title not in SERVED:
        raise _not_served(start, name)
