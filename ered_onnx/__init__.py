"""Image deblurring, upscaling, denoising and SAR despeckling on ONNX Runtime.

result = ered_onnx.restore(image, "deblur", kernel="gaussian:1.6")
result.image
"""

import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ered_onnx.errors import (
    DeviceError,
    DivergenceError,
    EredError,
    InputError,
    MissingExtraError,
    ModelError,
    OutputError,
)

__version__ = "1.2.0"

# ONNX Runtime reads this as it starts. Without it, it stores a device identifier and uploads usage.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

if TYPE_CHECKING:
    from ered_onnx._bundle.writer import Bundle, bundle
    from ered_onnx._engine.contract import ModelInfo
    from ered_onnx._engine.denoiser import Denoiser
    from ered_onnx._engine.foreign import ModelHints
    from ered_onnx._jobs.batch import restore_files
    from ered_onnx._jobs.file import FileOutcome, restore_file
    from ered_onnx._measures.quality import psnr, ssim
    from ered_onnx._pipeline.arrays import restore
    from ered_onnx._pipeline.degrade import degrade
    from ered_onnx._pipeline.psf import estimate_kernel
    from ered_onnx._records.results import Progress, Result, Run, SpeckleCheck, Step
    from ered_onnx._records.settings import Settings
    from ered_onnx._solvers.equivariant import EquivariantDenoiser
    from ered_onnx.likelihoods import Likelihood
    from ered_onnx.operators import Operator
    from ered_onnx.transforms import Transform

# Names are imported when they are first used, so that `--help` does not load NumPy.
_HOMES = {
    "_bundle.writer": ("Bundle", "bundle"),
    "_engine.contract": ("ModelInfo",),
    "_engine.denoiser": ("Denoiser",),
    "_engine.foreign": ("ModelHints",),
    "_jobs.batch": ("restore_files",),
    "_jobs.file": ("FileOutcome", "restore_file"),
    "_measures.quality": ("psnr", "ssim"),
    "_pipeline.arrays": ("restore",),
    "_pipeline.degrade": ("degrade",),
    "_pipeline.psf": ("estimate_kernel",),
    "_records.results": ("Progress", "Result", "Run", "SpeckleCheck", "Step"),
    "_records.settings": ("Settings",),
    "_solvers.equivariant": ("EquivariantDenoiser",),
    "likelihoods": ("Likelihood",),
    "operators": ("Operator",),
    "transforms": ("Transform",),
}

__all__ = [
    "Bundle",
    "Denoiser",
    "DeviceError",
    "DivergenceError",
    "EquivariantDenoiser",
    "EredError",
    "FileOutcome",
    "InputError",
    "Likelihood",
    "MissingExtraError",
    "ModelError",
    "ModelHints",
    "ModelInfo",
    "Operator",
    "OutputError",
    "Progress",
    "Result",
    "Run",
    "Settings",
    "SpeckleCheck",
    "Step",
    "Transform",
    "bundle",
    "degrade",
    "estimate_kernel",
    "psnr",
    "restore",
    "restore_file",
    "restore_files",
    "ssim",
]

# In a checkout, `export` and `models` lie beside this package and not inside it.
_HERE = Path(__file__).parent
if not (_HERE / "models").is_dir():
    __path__.append(str(_HERE.parent))


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
