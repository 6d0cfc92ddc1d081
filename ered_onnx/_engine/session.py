"""A graph on ONNX Runtime."""

import os
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime as ort

from ered_onnx._cores import usable_cores
from ered_onnx._engine import nvidia
from ered_onnx._engine.arena import FATAL_ONLY, shared_arena
from ered_onnx._engine.device import CPU, CUDA, TENSORRT, Device
from ered_onnx._engine.failures import lack_of_memory, reason
from ered_onnx._types import Array
from ered_onnx.errors import DeviceError, ModelError

VERSION: str = ort.__version__
_KEPT_SHAPES = 4  # sets of GPU buffers; a tiled image has a few shapes, over and over


@dataclass(frozen=True)
class Port:
    """An input or output. A side that is not fixed is None."""

    name: str
    shape: tuple[int | None, ...]
    type: str


class _WithoutFallback(ort.InferenceSession):
    """Releases such as 1.22 ignore `enable_fallback=0`, print a banner and go on with the CPU."""

    _enable_fallback = property(lambda self: False, lambda self, value: None)


def _providers(device: Device, engine: Mapping[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    # EXHAUSTIVE, the default search, takes seconds for each new shape, and DEFAULT picks slow
    # algorithms.
    cuda = (CUDA, {"device_id": device.index, "cudnn_conv_algo_search": "HEURISTIC"})
    if device.kind != "tensorrt":
        return [(CPU, {})] if device.kind == "cpu" else [cuda, (CPU, {})]
    return [(TENSORRT, {"device_id": device.index, **engine}), cuda, (CPU, {})]


def _options(threads: int | None, optimise: bool) -> ort.SessionOptions:
    options = ort.SessionOptions()
    options.log_severity_level = FATAL_ONLY
    if threads is None and (cores := usable_cores()) < (os.cpu_count() or 0):
        threads = cores  # ONNX Runtime's own count is the machine's, whatever share of it is ours
    options.intra_op_num_threads = threads or 0
    # Threads may spin between two nodes, but not while NumPy takes its turn.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.add_session_config_entry("session.use_env_allocators", str(int(shared_arena())))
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
    """A graph running on the device that was asked for, or an error that says why it is not.

    `engine` holds the options of TensorRT's provider.
    """

    def __init__(
        self,
        model: bytes | Path,
        device: str = "cpu",
        *,
        threads: int | None = None,
        engine: Mapping[str, Any] | None = None,
        optimise: bool = True,
        bind: bool | None = None,
    ) -> None:
        self._device = Device.parse(device)
        on_gpu = self._device.kind != "cpu"
        if on_gpu and (
            missing := nvidia.missing_gpu(self._device) or nvidia.missing_library(self._device)
        ):
            raise DeviceError(f"cannot use {device}: {missing}")
        providers = _providers(self._device, engine or {})
        try:
            self._session = _WithoutFallback(
                model, _options(threads, optimise), providers, enable_fallback=0
            )
        except Exception as error:  # ONNX Runtime's exceptions have no narrower common base
            if on_gpu:
                failure = DeviceError(f"cannot use {device}: {reason(error)}")
                raise lack_of_memory(error, device) or failure from error
            raise ModelError(f"ONNX Runtime cannot load the model: {reason(error)}") from error
        # A provider that does not load is dropped with only a log line.
        self.provider: str = self._session.get_providers()[0]
        if self.provider != providers[0][0]:
            raise DeviceError(
                f"cannot use {device}: {providers[0][0]} did not start; it needs "
                f"{nvidia.needs() or 'the libraries that it was built with'}"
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
            failure = ModelError(f"the model failed to run: {reason(error)}")
            raise lack_of_memory(error, self._device) or failure from error

    def _run_bound(self, feeds: Mapping[str, Array]) -> Array:
        shapes = tuple(array.shape for array in feeds.values())
        memory = "cpu" if self._device.kind == "cpu" else "cuda"
        with self._lock:
            buffers = self._buffers.pop(shapes, None) or _BoundBuffers(
                self._session, feeds, memory, self._device.index
            )
            # Buffers whose run fails are not kept, so they leave their memory to smaller ones.
            result = buffers.run(feeds)
            self._buffers[shapes] = buffers
            if len(self._buffers) > _KEPT_SHAPES:
                del self._buffers[next(iter(self._buffers))]
            return result
