"""What the installed ONNX Runtime needs of NVIDIA's software, and whether it is there."""

import ctypes
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ered_onnx._engine import runtime
from ered_onnx._engine.device import CUDA, Device

_CUDNN, _TENSORRT = 9, 10
_CAPABILITY = (75, 76)  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR and _MINOR


@dataclass(frozen=True)
class _Toolkit:
    """The oldest driver and GPU for a major version of CUDA, and a wheel for older ones."""

    driver: int
    capability: tuple[int, int]
    generation: str
    older_wheel: str = ""


_TOOLKITS = {
    12: _Toolkit(525, (6, 0), "Pascal"),
    13: _Toolkit(580, (7, 5), "Turing", "onnxruntime-gpu[cuda,cudnn]<1.27"),
}


def needs() -> str:
    """The software and the GPU that this wheel needs, in words. Empty if it has no CUDA."""
    major = runtime.cuda_major()
    if not major or CUDA not in runtime.built_providers():
        return ""
    toolkit = _TOOLKITS.get(major)
    card = f" (driver {toolkit.driver} or later, {toolkit.generation} or newer)" if toolkit else ""
    cuda = f"CUDA {major}{card}, cuDNN {_CUDNN}"
    return f"{cuda}, and for --device tensorrt TensorRT {_TENSORRT}"


def _library(name: str) -> Any:
    """A shared library, or None. On Windows, mode 0 also searches PATH, as ONNX Runtime does."""
    try:
        return ctypes.CDLL(name, winmode=0)
    except OSError:
        return None


def _too_old(driver: Any, index: int) -> str | None:
    """The cause and the remedy, if this GPU or the driver is too old for the wheel."""

    def asked(function: Any, *arguments: object) -> int:
        answer = ctypes.c_int(0)
        function(ctypes.pointer(answer), *arguments)
        return answer.value

    major = runtime.cuda_major()
    toolkit = _TOOLKITS.get(major)
    remedy = f'pip install "{toolkit.older_wheel}"' if toolkit and toolkit.older_wheel else ""
    card = asked(driver.cuDeviceGet, index)
    capability = tuple(asked(driver.cuDeviceGetAttribute, part, card) for part in _CAPABILITY)
    if toolkit and (0, 0) < capability < toolkit.capability:
        return (
            f"the GPU has compute capability {capability[0]}.{capability[1]}, and ONNX Runtime "
            f"{runtime.VERSION} needs {toolkit.generation} or newer"
            + (f': {remedy} "nvidia-cudnn-cu12<9.11"' if remedy else "")
        )
    served = asked(driver.cuDriverGetVersion)  # 12040 for 12.4
    if 0 < served // 1000 < major:
        return (
            f"the NVIDIA driver is for CUDA {served // 1000}.{served % 1000 // 10}, and ONNX "
            f"Runtime {runtime.VERSION} needs CUDA {major}: update it"
            + (f" to {toolkit.driver} or later" if toolkit else "")
            + (f", or {remedy}" if remedy else "")
        )
    return None


def missing_gpu(device: Device) -> str | None:
    """Why `device` cannot start, as far as that shows without loading CUDA's large libraries."""
    driver = _library("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    if driver is None:
        return "no NVIDIA driver is installed"
    count = ctypes.c_int(0)
    if status := driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.pointer(count)):
        return f"the NVIDIA driver finds no usable GPU (CUDA error {status})"
    if device.index >= count.value:
        return f"there is no GPU number {device.index}: the driver sees {count.value}"
    return _too_old(driver, device.index)


def missing_library(device: Device) -> str | None:
    """Load what `device` needs, or say what cannot be loaded."""
    cudnn = "cudnn64_{}.dll" if sys.platform == "win32" else "libcudnn.so.{}"
    for name in (*runtime.preload_cuda(), cudnn.format(_CUDNN)):
        if _library(name) is None:
            return f"{name} is missing: install the 'cuda' extra"
    if device.kind != "tensorrt":
        return None
    wheel = find_spec("tensorrt_libs")
    folders = [*((wheel and wheel.submodule_search_locations) or ()), ""]
    for part in ("nvinfer", "nvinfer_plugin", "nvonnxparser"):  # each needs those before it
        name = ("{}_{}.dll" if sys.platform == "win32" else "lib{}.so.{}").format(part, _TENSORRT)
        if all(_library(str(Path(folder, name))) is None for folder in folders):
            package = f"tensorrt-cu{runtime.cuda_major()}-libs=={_TENSORRT}.*"
            return f'{name} is missing: pip install "{package}"'
    return None
