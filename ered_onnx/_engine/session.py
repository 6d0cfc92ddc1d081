"""An ONNX graph on a device, with ONNX Runtime's failures turned into this package's errors."""

import os
import threading
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from ered_onnx._cores import usable_cores
from ered_onnx._engine import needs, nvidia, runtime
from ered_onnx._engine.device import Device
from ered_onnx._engine.failures import lack_of_memory, reason
from ered_onnx._types import Array
from ered_onnx.errors import DeviceError, ModelError

_KEPT_SHAPES = 4  # sets of GPU buffers; a folder may have a few shapes, over and over
_FORKED = (
    "a GPU cannot be used in a process forked from one that has used it: make the Denoiser after "
    "the fork, or start processes with multiprocessing's 'spawn' method"
)
#: A device takes one call at a time, from all sessions: DirectML fails otherwise.
_TURNS: dict[tuple[str, int], threading.Lock] = {}


class Port(NamedTuple):
    """An input or output. A side that is not fixed is None."""

    name: str
    shape: tuple[int | None, ...]
    type: str


def _port(port: Any) -> Port:
    return Port(port.name, tuple(n if isinstance(n, int) else None for n in port.shape), port.type)


def _providers(
    device: Device, more: Mapping[str, Any], tf32: bool, threads: int
) -> list[tuple[str, dict[str, Any]]]:
    """The device's provider and then those that take what it cannot run, with their options."""
    first = (device.provider.name, {**more, **device.provider_options(tf32, threads)})
    then = device.provider.then
    return [first, *(_providers(Device(then, device.index), {}, tf32, threads) if then else ())]


class Session:
    """A graph running on the device that was asked for, or an error that says why it is not.

    `options` are for its provider, and give way to any in `device`. `bind` keeps the inputs and the
    output in buffers on the device, which is the default where it has such. `tf32` lets CUDA round
    the operands of a product to ten bits.
    """

    def __init__(
        self,
        model: bytes | Path,
        device: str = "cpu",
        *,
        threads: int | None = None,
        options: Mapping[str, Any] | None = None,
        optimise: bool = True,
        bind: bool | None = None,
        tf32: bool = True,
    ) -> None:
        self._device, self._process = Device.parse(device), os.getpid()
        on_gpu = self._device.kind != "cpu"
        if missing := needs.missing(self._device):
            raise DeviceError(f"cannot use {device}: {missing}")
        providers = _providers(self._device, options or {}, tf32, threads or usable_cores())
        #: Whether TensorRT was told the shapes to build an engine for.
        self.has_profiles = "trt_profile_max_shapes" in providers[0][1]
        self._bind = bool(self._device.provider.memory) if bind is None else bind
        self._turn: AbstractContextManager[object] = nullcontext()
        if on_gpu or self._bind:
            self._turn = _TURNS.setdefault(
                (self._device.kind, self._device.index), threading.Lock()
            )
        try:
            with self._turn:
                self._session = runtime.open_session(model, providers, threads, optimise)
        except Exception as error:  # ONNX Runtime's exceptions have no narrower common base
            if on_gpu:
                failure = DeviceError(f"cannot use {device}: {reason(error)}")
                raise lack_of_memory(error, device) or failure from error
            raise ModelError(f"ONNX Runtime cannot load the model: {reason(error)}") from error
        # A provider that does not load is dropped with only a log line.
        self.provider: str = self._session.get_providers()[0]
        if self.provider != providers[0][0]:
            wanted = self._device.provider.needs or nvidia.needs() or "its libraries"
            options_too = ", and options that it accepts" if self._device.options else ""
            raise DeviceError(
                f"cannot use {device}: {providers[0][0]} did not start; it needs {wanted}"
                + options_too
            )
        self._buffers: dict[tuple[tuple[int, ...], ...], runtime.BoundBuffers] = {}
        self.metadata: dict[str, str] = dict(self._session.get_modelmeta().custom_metadata_map)
        self.inputs = list(map(_port, self._session.get_inputs()))
        self.outputs = list(map(_port, self._session.get_outputs()))

    @property
    def inherited(self) -> bool:
        """Whether a parent process opened it. On the CPU it then runs on one thread."""
        return self._process != os.getpid()

    def run(self, feeds: Mapping[str, Array]) -> Array:
        """The graph's first output. Threads may call this at the same time."""
        if self.inherited and self._device.kind != "cpu":
            raise DeviceError(_FORKED)
        try:
            with self._turn:
                if self._bind:
                    return self._run_bound(feeds)
                return self._session.run([self.outputs[0].name], dict(feeds))[0]
        except Exception as error:
            failure = ModelError(f"the model failed to run: {reason(error)}")
            raise lack_of_memory(error, self._device) or failure from error

    def run_all(self, feeds: Mapping[str, Array]) -> list[Array]:
        """Every output of a graph that is known to work."""
        return self._session.run(None, dict(feeds))

    def _run_bound(self, feeds: Mapping[str, Array]) -> Array:
        """Run with buffers that stay on the device, keeping those of the last few shapes."""
        shapes = tuple(array.shape for array in feeds.values())
        buffers = self._buffers.pop(shapes, None) or runtime.BoundBuffers(
            self._session, feeds, self._device.provider.memory or "cpu", self._device.index
        )
        # Buffers whose run fails are not kept, so they leave their memory to smaller ones.
        result = buffers.run(feeds)
        self._buffers[shapes] = buffers
        if len(self._buffers) > _KEPT_SHAPES:
            del self._buffers[next(iter(self._buffers))]
        return result
