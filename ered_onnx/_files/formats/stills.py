"""Every other still image that the installed Pillow reads: TGA, PCX, PSD, QOI and the rest."""

from dataclasses import replace
from typing import Any

from ered_onnx._files.disk import neighbours
from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source
from ered_onnx._files.limits import MAX_PIXELS_WHOLE, check_size

_SUFFIXES = (
    ".tga .icb .vda .vst .pcx .qoi .dds .dib .ico .cur .icns .ras .xbm .xpm .msp "
    ".pcd .pxr .blp .gbr .ftc .ftu"
)
# Videos, drawings that another program would render (IPTC may wrap one), and Pillow's stubs.
_NOT_STILLS = ("BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF")
_STACKS = ("DCX", "IM", "SPIDER")


def read(source: Source) -> list[Frame]:
    from PIL import Image

    suffix = source.path.suffix.lower()
    # Some of these formats have no signature, and raw binary data can pass for one of them.
    if suffix not in FORMAT.suffixes and neighbours.headers(source.path):
        return []
    named, start = Image.registered_extensions().get(suffix), source.file.read(16)
    for name in sorted(Image.OPEN, key=lambda name: name != named):
        factory, accepts = Image.OPEN[name]
        source.file.seek(0)
        try:
            if name in _NOT_STILLS or (accepts and accepts(start) is not True):
                continue
            image = factory(source.file, "")
        except Exception:
            if name == named and accepts:
                raise
        else:
            return _frames(image, source.radar)
    return []


def _frames(image: Any, radar: bool) -> list[Frame]:
    from ered_onnx._files.formats import pillow_reader

    if image.format not in (*_STACKS, "PSD"):
        return [pillow_reader.frame(pillow_reader.checked(image), radar)]
    check_size(image.height, image.width, MAX_PIXELS_WHOLE)
    if image.format == "PSD":
        # It opens on the merged image, and its frames are the layers.
        frame = pillow_reader.frame(image, radar)
        return [replace(frame, dropped=(*frame.dropped, "Photoshop's layers and resources"))]
    frames = []
    for index in range(image.n_frames):
        if image.n_frames > 1:
            image.seek(index)
        check_size(image.height, image.width, MAX_PIXELS_WHOLE // image.n_frames)
        frames.append(pillow_reader.frame(image, radar))
    return frames


_PLAIN = tuple(_SUFFIXES.split())
FORMAT = Format("other stills", (*_PLAIN, ".psd", ".dcx", ".im", ".spi"), None, read, to_png=_PLAIN)
