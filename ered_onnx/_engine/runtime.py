"""The one module that imports ONNX Runtime: its build, its sessions and their memory."""

import ctypes
import os
import re
import threading
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any
from weakref import WeakSet

import numpy as np
import onnxruntime as ort

from ered_onnx._cores import usable_cores
from ered_onnx._engine.device import CPU
from ered_onnx._types import Array

VERSION: str = ort.__version__
_FATAL_ONLY = 4  # failures reach us as exceptions, and the library prints nothing
# The graph y = -x on one float, serialised, because importing onnx would slow every start.
_NEGATION = bytes.fromhex(
    "08083a2a0a0b0a017812017922034e65671201675a0b0a017812060a"
    "0408011200620b0a017912060a040801120042040a001011"
)
_LOCK = threading.Lock()


def built_providers() -> list[str]:
    """The execution providers that the wheel was built with. They may still fail to start."""
    return list(ort.get_available_providers())


def wheel() -> str:
    """The name of the installed package, such as onnxruntime-gpu."""
    return getattr(ort, "package_name", "") or "onnxruntime"


def openvino_devices() -> list[str]:
    """The hardware that OpenVINO finds, such as CPU and GPU.1. Empty if it does not load."""
    try:
        return list(ort.capi._pybind_state.get_available_openvino_device_ids())
    except Exception:  # ONNX Runtime's exceptions have no narrower common base
        return []


def cuda_major() -> int:
    """The major version of CUDA that the wheel was built for, or 0 if it does not say."""
    major = str(getattr(ort, "cuda_version", "")).partition(".")[0]
    return int(major) if major.isdigit() else 0


@cache
def preload_cuda() -> list[str]:
    """Load the libraries that pip keeps on no search path. Returns those that were not found."""
    # It reports by printing. A copy with a `print` of its own leaves sys.stdout to its owner.
    said: list[str] = []
    preload = ort.preload_dlls
    scope = preload.__globals__ | {"print": lambda *words, **_: said.extend(map(str, words))}
    quiet = FunctionType(preload.__code__, scope, None, preload.__defaults__, preload.__closure__)
    quiet.__kwdefaults__ = preload.__kwdefaults__
    quiet()
    return re.findall(r"^Failed to load ([\w.]+): ", "\n".join(said), re.MULTILINE)


class NativeSession(ort.InferenceSession):
    """A session that fails with an exception, and never moves to the CPU unasked."""

    # Releases such as 1.22 ignore `enable_fallback=0`, print a banner and go on with the CPU.
    _enable_fallback = property(lambda self: False, lambda self, value: None)


_OPEN: WeakSet[NativeSession] = WeakSet()


def _abandon_sessions() -> None:
    """In a forked child, keep the parent's sessions from ever being destroyed.

    A session's destructor waits for its threads, and a child inherits none of them.
    """
    for session in _OPEN:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(session))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_sessions)


def _options(threads: int | None, optimise: bool, shared: bool) -> ort.SessionOptions:
    options = ort.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    if threads is None and (cores := usable_cores()) < (os.cpu_count() or 0):
        threads = cores  # ONNX Runtime's own count is the machine's, whatever share of it is ours
    options.intra_op_num_threads = threads or 0
    # Threads may spin between two nodes, but not while NumPy takes its turn.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.add_session_config_entry("session.use_env_allocators", str(int(shared)))
    options.enable_mem_pattern = False  # it keeps a block for each shape, and DirectML forbids it
    if not optimise:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    return options


def open_session(
    model: bytes | Path, providers: Sequence[Any], threads: int | None, optimise: bool
) -> NativeSession:
    with _LOCK:
        options = _options(threads, optimise, shared_arena())
    session = NativeSession(model, options, providers, enable_fallback=0)
    _OPEN.add(session)
    return session


def _host_has_an_arena() -> bool:
    """Whether the host program has registered a shared arena.

    No call tells that. But a session without an arena cannot be asked to shrink one.
    """
    options, shrinking = _options(1, False, shared=True), ort.RunOptions()
    options.enable_cpu_mem_arena, shrinking.log_severity_level = False, _FATAL_ONLY
    # The second entry is refused in any case, so an arena that is found is not really shrunk.
    shrinking.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0;none:0")
    probe = NativeSession(_NEGATION, options, [CPU])
    try:
        probe.run(None, {"x": np.zeros((), np.float32)}, shrinking)
    except Exception as error:  # ONNX Runtime's exceptions have no narrower common base
        return "arena based allocator" not in str(error)
    return True


@cache
def shared_arena() -> bool:
    """Register one CPU memory arena for all our sessions, and say whether that was done.

    A process has only one shared arena, so a host program's is left in place.
    """
    if _host_has_an_arena():
        return False
    kind = ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR
    # Within one large block, freed pieces join up again and serve the next shape. Pages that are
    # never touched cost nothing.
    arena = ort.OrtArenaCfg({"arena_extend_strategy": 0, "initial_chunk_size_bytes": 1 << 29})
    try:
        memory = ort.OrtMemoryInfo("Cpu", kind, 0, ort.OrtMemType.DEFAULT)
        ort.create_and_register_allocator(memory, arena)
    except Exception:  # older releases refuse to replace an allocator of any kind
        return False
    return True


class BoundBuffers:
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
