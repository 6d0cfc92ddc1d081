"""What a device lacks, found before its provider is started.

A provider that cannot start only writes to ONNX Runtime's process-wide log, and is then left out.
Asking first keeps that log quiet, and gives the user a cause and a remedy.
"""

import ctypes
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from ered_onnx._engine import nvidia, runtime
from ered_onnx._engine.device import Device, Provider

_SYSTEMS = {"linux": "Linux", "win32": "Windows", "darwin": "macOS"}
_AMD_DRIVERS = (Path("/dev/kfd"), Path("/dev/dxg"))  # the second is that of WSL


def _missing_wheel(provider: Provider) -> str | None:
    """How to get a build of ONNX Runtime with this provider, if the installed one lacks it."""
    if provider.name in runtime.built_providers():
        return None
    if sys.platform not in provider.systems:
        return f"it exists only on {' and '.join(_SYSTEMS[name] for name in provider.systems)}"
    if provider.wheel.partition("[")[0] == runtime.wheel():
        return f"this build of {runtime.wheel()} has no {provider.name}"
    return (
        f"this build of ONNX Runtime has no {provider.name}: pip uninstall {runtime.wheel()}, "
        f'then pip install "{provider.wheel}"'
    )


def _missing_amd(device: Device) -> str | None:
    return None if any(map(Path.exists, _AMD_DRIVERS)) else "no AMD GPU driver is loaded"


def _missing_openvino(device: Device) -> str | None:
    """Say so if OpenVINO does not load, or does not find the hardware in `device_type`."""
    # On Windows its libraries are a package of their own, whose import would start its telemetry.
    if sys.platform == "win32" and (package := find_spec("openvino")) and package.origin:
        with suppress(OSError):
            ctypes.CDLL(str(Path(package.origin).with_name("libs") / "openvino.dll"))
    found, wanted = runtime.openvino_devices(), device.provider_options()["device_type"]
    if not found:
        return "OpenVINO does not load: on Windows, pip install the openvino that the wheel names"
    # A lone GPU is listed without its number. A type with a colon is a rule, as in AUTO:GPU,CPU.
    if ":" in wanted or wanted.removesuffix(".0") in (name.removesuffix(".0") for name in found):
        return None
    return (
        f"OpenVINO finds no {wanted}, only {' and '.join(found)}: install Intel's driver, or use "
        f"openvino,device_type={found[-1]}"
    )


def _missing_nvidia(device: Device) -> str | None:
    return nvidia.missing_gpu(device) or nvidia.missing_library(device)


_CHECKS: dict[str, Callable[[Device], str | None]] = {
    "cuda": _missing_nvidia,
    "tensorrt": _missing_nvidia,
    "migraphx": _missing_amd,
    "openvino": _missing_openvino,
}


def missing(device: Device) -> str | None:
    """Why `device` cannot start, or None if nothing is known to be missing."""
    check = _CHECKS.get(device.kind, lambda _: None)
    return _missing_wheel(device.provider) or check(device)
