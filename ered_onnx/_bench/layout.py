"""The paper's tables and their rows. This imports nothing, so that `--help` can list them."""

from typing import NamedTuple


class Method(NamedTuple):
    label: str
    method: str
    transform: str


class Table(NamedTuple):
    title: str
    task: str
    methods: tuple[str, ...]
    #: The paper's noise levels, or its looks.
    levels: tuple[float, ...]


METHODS = {
    "red": Method("RED", "red", "none"),
    "rotation": Method("ERED rotation", "ered", "rotation"),
    "translation": Method("ERED translation", "ered", "translation"),
    "flip": Method("ERED flip", "ered", "flip"),
    "subpixel-rotation": Method("ERED subpixel rotation", "ered", "subpixel-rotation"),
    "all": Method("ERED all transformations", "ered", "all"),
    "snore": Method("SNORE", "snore", "noise"),
    "annealed-snore": Method("Annealed SNORE", "annealed-snore", "noise"),
    "fast": Method("fast", "fast", "flip"),
}
_BEST = ("red", "rotation", "flip")
TABLES = {
    "deblur": Table("Deblurring by method", "deblur", tuple(METHODS)[:-1], (5,)),
    "denoisers": Table("Deblurring by denoiser", "deblur", _BEST, (5,)),
    "denoise": Table("Plain and equivariant denoising", "denoise", tuple(METHODS)[:5], (5, 10, 20)),
    "sr": Table("Super-resolution", "sr", _BEST, (1,)),
    "despeckle": Table("Despeckling", "despeckle", _BEST, (50,)),
}
#: The paper deblurs at a lower noise with the DnCNN that knows only noise 2.
PRESET_NOISE = {"dncnn": (1,)}
