"""The models that ship with the package, and the published checkpoints that it knows by name."""

from dataclasses import dataclass
from functools import cache, partial
from importlib.resources import files
from pathlib import Path

from ered_onnx._engine.cache import cache_folder
from ered_onnx._engine.contract import Int8Sigmas

#: The shipped denoisers. FFDNet is the default, where a task does not choose another.
FFDNET, SPECKLE_NET = "ffdnet-color", "speckle-net"
PHOTO_NET, LARGE_PHOTO_NET = "photo-net", "photo-net-large"


def shipped_file(name: str) -> Path:
    """The path of NAME.onnx in the package, whether or not it is a denoiser."""
    return Path(str(files("ered_onnx.models"))) / f"{name}.onnx"


@cache
def shipped_models() -> dict[str, Path]:
    """The shipped denoisers, by the names that `--model` takes."""
    return {name: shipped_file(name) for name in (FFDNET, PHOTO_NET, LARGE_PHOTO_NET, SPECKLE_NET)}


def shipped_int8(model: Path) -> tuple[Path, Int8Sigmas] | None:
    """A model's ready-made int8 graph, and where to use it.

    FFDNet's weights stay the published ones, so those fitted to integers are in a second file.
    """
    if model != shipped_models()[FFDNET]:
        return None
    return shipped_file(f"{FFDNET}-int8"), Int8Sigmas(10 / 255, 10 / 255, 22 / 255)


@dataclass(frozen=True)
class Published:
    """A checkpoint that `ered-onnx export` can download."""

    description: str
    url: str
    #: Empty where we have no hash to trust.
    sha256: str = ""
    #: The noise levels that it was trained for, where they are not its architecture's usual ones.
    sigma: tuple[float, float] | None = None

    @property
    def cached_path(self) -> Path:
        return cache_folder("checkpoints") / self.url.rpartition("/")[2]


_HUB = "https://huggingface.co/deepinv/{}/resolve/main/{}".format
_GS, _DRUNET, _DNCNN = (partial(_HUB, name) for name in ("gradientstep", "drunet", "dncnn"))
_KAIR = "https://github.com/cszn/KAIR/releases/download/v1.0/{}".format

PUBLISHED = {
    "gs-drunet-color": Published("GS-DRUNet, colour", _GS("GSDRUNet_torch.ckpt")),
    "gs-drunet-gray": Published("GS-DRUNet, grey", _GS("GSDRUNet_grayscale_torch.ckpt")),
    "drunet-color": Published(
        "DRUNet, colour",
        _DRUNET("drunet_color.pth"),
        "479abe3c5327dfd10ff54a80ec7d4098ca80752a5c9492cdff31cee430bec4b4",
    ),
    "drunet-gray": Published("DRUNet, grey", _DRUNET("drunet_gray.pth")),
    "drunet-deepinv-color": Published(
        "DRUNet, colour, noise 0 to 20", _DRUNET("drunet_deepinv_color.pth"), sigma=(0.0, 20.0)
    ),
    "drunet-deepinv-gray": Published(
        "DRUNet, grey, noise 0 to 20", _DRUNET("drunet_deepinv_gray.pth"), sigma=(0.0, 20.0)
    ),
    # deepinv loads these two by default. Its manual gives a range only for the two above, as its
    # default weights, so that range is taken for these.
    "drunet-deepinv-finetuned-color": Published(
        "DRUNet, colour, deepinv's default",
        _DRUNET("drunet_deepinv_color_finetune_22k.pth"),
        sigma=(0.0, 20.0),
    ),
    "drunet-deepinv-finetuned-gray": Published(
        "DRUNet, grey, deepinv's default",
        _DRUNET("drunet_deepinv_gray_finetune_26k.pth"),
        sigma=(0.0, 20.0),
    ),
    "dncnn-2-color": Published("DnCNN, colour, noise 2", _DNCNN("dncnn_sigma2_color.pth")),
    "dncnn-2-gray": Published("DnCNN, grey, noise 2", _DNCNN("dncnn_sigma2_gray.pth")),
    "dncnn-25-gray": Published(
        "DnCNN, grey, noise 25",
        _KAIR("dncnn_25.pth"),
        "0451a70de9b672ae037270498fbb1c17a1c1c4403785df586ff65df5b858e5b0",
    ),
    "ffdnet-color": Published(
        "FFDNet, colour",
        _KAIR("ffdnet_color.pth"),
        "286f04f7e3a20254c067ba95efb5d3339f4fc8a09a365a93cd469184d4cdb279",
    ),
    "ffdnet-gray": Published("FFDNet, grey", _KAIR("ffdnet_gray.pth")),
}


def trained_noise(file_name: str) -> tuple[float, float] | None:
    """The noise range of a published checkpoint, by its file name. None if it is the usual one."""
    return next((p.sigma for p in PUBLISHED.values() if p.url.endswith(f"/{file_name}")), None)
