"""GIF, through Pillow."""

from ered_onnx._files.format import Format
from ered_onnx._files.frames import Frame, Source


def read(source: Source) -> list[Frame]:
    from PIL.GifImagePlugin import GifImageFile

    from ered_onnx._files.formats import pillow_reader

    return [pillow_reader.frame(pillow_reader.checked(GifImageFile(source.file)), source.radar)]


FORMAT = Format("GIF", (".gif",), rb"GIF8[79]a", read, to_png=(".gif",))
