"""The one module that talks to ONNX Runtime."""

import contextlib
import ctypes
import io
import os
import re
import sys
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime as ort

from ered_onnx._types import Array
from ered_onnx.errors import DeviceError, InputError, ModelError

CPU, CUDA, TENSORRT = "CPUExecutionProvider", "CUDAExecutionProvider", "TensorrtExecutionProvider"
VERSION: str = ort.__version__
_FATAL_ONLY = 4  # failures reach us as exceptions, and the library prints nothing
_KEPT_SHAPES = 4  # sets of GPU buffers; a tiled picture has a few shapes, over and over


@dataclass(frozen=True)
class Device:
    kind: str  # auto, cpu, cuda or tensorrt
    index: int = 0

    @classmethod
    def parse(cls, text: str) -> "Device":
        match = re.fullmatch(r"(auto|cpu)|(cuda|tensorrt)(?::([0-9]{1,4}))?", str(text).lower())
        if not match:
            raise InputError(f"unknown device '{text}': use auto, cpu, cuda[:N] or tensorrt[:N]")
        return cls(match[1] or match[2], int(match[3] or 0))

    def __str__(self) -> str:
        return self.kind if self.kind in ("auto", "cpu") else f"{self.kind}:{self.index}"


@dataclass(frozen=True)
class Port:
    """An input or output. A side that is not fixed is None."""

    name: str
    shape: tuple[int | None, ...]
    type: str


@dataclass(frozen=True)
class EngineCache:
    """Where TensorRT keeps a model's engines, and the input shapes that they are built for."""

    folder: Path
    smallest: str
    usual: str
    largest: str


def _reason(error: Exception) -> str:
    """ONNX Runtime's message without its source locations and C++ signatures."""
    text = " ".join(str(error).split())
    text = re.sub(r"\S+\.(?:cc|h|cpp):\d+ .*?\)(?: const)?(?: \[with .*?\])? ", "", text)
    return re.sub(r"\[ONNXRuntimeError\] : \d+ : \w+ : ", "", text)[:300]


def built_providers() -> list[str]:
    """Those that the wheel was built with. It does not follow that they start."""
    return list(ort.get_available_providers())


def missing_gpu(device: Device) -> str | None:
    """Why `device` cannot start, as far as that shows without loading CUDA's large libraries."""
    provider = TENSORRT if device.kind == "tensorrt" else CUDA
    if provider not in built_providers():
        return f"this build of ONNX Runtime has no {provider}"
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return "no NVIDIA driver is installed"
    count = ctypes.c_int(0)
    if status := driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return f"the NVIDIA driver finds no usable GPU (CUDA error {status})"
    if device.index >= count.value:
        return f"there is no GPU number {device.index}: the driver sees {count.value}"
    return None


@cache
def _preload_cuda() -> None:
    """The CUDA libraries that pip installs are on no search path."""
    with contextlib.redirect_stdout(io.StringIO()):
        ort.preload_dlls()


def _providers(device: Device, engines: EngineCache | None) -> list[tuple[str, dict[str, Any]]]:
    # EXHAUSTIVE, the default search, takes seconds for each new shape, and DEFAULT picks slow
    # algorithms.
    cuda = (CUDA, {"device_id": device.index, "cudnn_conv_algo_search": "HEURISTIC"})
    if device.kind != "tensorrt":
        return [(CPU, {})] if device.kind == "cpu" else [cuda, (CPU, {})]
    options: dict[str, Any] = {"device_id": device.index}
    if engines:
        engines.folder.mkdir(parents=True, exist_ok=True)
        options |= {
            "trt_engine_cache_enable": True,
            "trt_engine_cache_path": str(engines.folder),
            "trt_timing_cache_enable": True,
            "trt_timing_cache_path": str(engines.folder),
            "trt_profile_min_shapes": engines.smallest,
            "trt_profile_opt_shapes": engines.usual,
            "trt_profile_max_shapes": engines.largest,
        }
    return [(TENSORRT, options), cuda, (CPU, {})]


@cache
def _share_cpu_memory() -> None:
    """One arena for every session: they run in turn, so they can use the same buffers."""
    memory = ort.OrtMemoryInfo(
        "Cpu", ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, ort.OrtMemType.DEFAULT
    )
    # Within one large block, freed pieces join up again and serve the next shape. Pages that are
    # never touched cost nothing.
    arena = ort.OrtArenaCfg({"arena_extend_strategy": 0, "initial_chunk_size_bytes": 1 << 29})
    with contextlib.suppress(Exception):  # the host program has registered its own
        ort.create_and_register_allocator(memory, arena)


def _options(threads: int | None, optimise: bool) -> ort.SessionOptions:
    options = ort.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    if threads is None and hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))  # ONNX Runtime's own count ignores this mask
        threads = allowed if allowed < (os.cpu_count() or 0) else None
    options.intra_op_num_threads = threads or 0
    # Threads may spin between two nodes, but not while NumPy takes its turn.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.add_session_config_entry("session.use_env_allocators", "1")
    options.enable_mem_pattern = False  # it would keep a further block for each shape
    if not optimise:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    return options


class _BoundBuffers:
    """Inputs and an output that stay on the device from call to call, for one set of shapes."""

    def __init__(self, session: Any, feeds: Mapping[str, Array], kind: str, index: int) -> None:
        self._session, self._binding = session, session.io_binding()
        self._inputs = {
            name: ort.OrtValue.ortvalue_from_shape_and_type(a.shape, a.dtype.type, kind, index)
            for name, a in feeds.items()
        }
        # The first run allocates the output, and it stays bound.
        self._binding.bind_output(session.get_outputs()[0].name, kind, index)

    def run(self, feeds: Mapping[str, Array]) -> Array:
        for name, array in feeds.items():
            self._inputs[name].update_inplace(np.require(array, requirements="C"))
            self._binding.bind_ortvalue_input(name, self._inputs[name])
        self._binding.synchronize_inputs()
        self._session.run_with_iobinding(self._binding)
        self._binding.synchronize_outputs()
        return self._binding.copy_outputs_to_cpu()[0].copy()


class Session:
    """A graph running on the device that was asked for, or an error that says why it is not."""

    def __init__(
        self,
        model: bytes | Path,
        device: str = "cpu",
        *,
        threads: int | None = None,
        engines: EngineCache | None = None,
        optimise: bool = True,
        bind: bool | None = None,
    ) -> None:
        self._device = Device.parse(device)
        on_gpu = self._device.kind != "cpu"
        if on_gpu:
            if reason := missing_gpu(self._device):
                raise DeviceError(f"cannot use {device}: {reason}")
            _preload_cuda()
        _share_cpu_memory()
        try:
            providers = _providers(self._device, engines)
            self._session = ort.InferenceSession(
                model, _options(threads, optimise), providers, enable_fallback=0
            )
        except Exception as error:  # ONNX Runtime's exceptions have no narrower common base
            if on_gpu:
                raise DeviceError(f"cannot use {device}: {_reason(error)}") from error
            raise ModelError(f"ONNX Runtime cannot load the model: {_reason(error)}") from error
        # A provider whose libraries are missing is dropped with only a log line.
        self.provider: str = self._session.get_providers()[0]
        if self.provider != providers[0][0]:
            needs = "TensorRT's libraries" if self._device.kind == "tensorrt" else "the cuda extra"
            raise DeviceError(
                f"cannot use {device}: {providers[0][0]} did not start; it needs {needs} and a "
                "driver recent enough for them (see ered-onnx doctor)"
            )
        self._bind = on_gpu if bind is None else bind
        self._buffers: dict[tuple[tuple[int, ...], ...], _BoundBuffers] = {}
        self._lock = threading.Lock()
        self.metadata: dict[str, str] = dict(self._session.get_modelmeta().custom_metadata_map)
        self.inputs, self.outputs = (
            [
                Port(p.name, tuple(n if isinstance(n, int) else None for n in p.shape), p.type)
                for p in ports
            ]
            for ports in (self._session.get_inputs(), self._session.get_outputs())
        )

    def run(self, feeds: Mapping[str, Array]) -> Array:
        """The graph's first output. Threads may call this at the same time."""
        try:
            if self._bind:
                return self._run_bound(feeds)
            return self._session.run([self.outputs[0].name], dict(feeds))[0]
        except Exception as error:
            raise ModelError(f"the model failed to run: {_reason(error)}") from error

    def _run_bound(self, feeds: Mapping[str, Array]) -> Array:
        shapes = tuple(array.shape for array in feeds.values())
        memory = "cpu" if self._device.kind == "cpu" else "cuda"
        with self._lock:
            buffers = self._buffers.pop(shapes, None) or _BoundBuffers(
                self._session, feeds, memory, self._device.index
            )
            self._buffers[shapes] = buffers
            if len(self._buffers) > _KEPT_SHAPES:
                del self._buffers[next(iter(self._buffers))]
            return buffers.run(feeds)
