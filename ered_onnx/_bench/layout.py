"""The paper's tables and their rows. This imports nothing heavy, so that `--help` can list them."""

from collections.abc import Mapping
from typing import NamedTuple

from ered_onnx._records.choices import TASK_OPTIONS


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
    #: The options without which it cannot be made.
    needs: tuple[str, ...]
    #: The option that gives its kernels, if it has any.
    kernels: str = ""
    #: Other levels for the models with these presets.
    preset_levels: Mapping[str, tuple[float, ...]] = {}
    #: Whether it is made only to set several models side by side.
    by_model: bool = False

    @property
    def compares(self) -> bool:
        """Whether it has rows for the models of `--compare`."""
        return self.by_model or self.direct

    @property
    def direct(self) -> bool:
        """Whether its task is solved by denoising alone, with no λ, σ or δ to search."""
        return TASK_OPTIONS[self.task].direct

    def takes(self, setting: str) -> bool:
        return setting in TASK_OPTIONS[self.task].settings

    @property
    def level(self) -> str:
        """The setting that `levels` are values of."""
        return "looks" if self.takes("looks") else "noise"

    @property
    def radar(self) -> bool:
        return self.takes("sar")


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
# The paper deblurs at a lower noise with the DnCNN that knows only noise 2.
_DEBLUR = Table(
    "Deblurring by method",
    "deblur",
    tuple(METHODS)[:-1],
    levels=(5,),
    needs=("pictures", "kernel"),
    kernels="kernel",
    preset_levels={"dncnn": (1,)},
)
TABLES = {
    "deblur": _DEBLUR,
    "denoisers": _DEBLUR._replace(
        title="Deblurring by denoiser", methods=(*_BEST, "fast"), by_model=True
    ),
    "denoise": Table(
        "Plain and equivariant denoising", "denoise", tuple(METHODS)[:5], (5, 10, 20), ("pictures",)
    ),
    "sr": Table("Super-resolution", "sr", _BEST, (1,), ("pictures",), kernels="sr_kernel"),
    "despeckle": Table("Despeckling", "despeckle", _BEST, (50,), ("scene",)),
}
