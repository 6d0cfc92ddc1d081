"""Reading ONNX Runtime's exceptions: their cause in one line, and whether memory ran out."""

import re
import textwrap

from ered_onnx.errors import DeviceError

# From its arenas, the C++ runtimes, and CUDA, cuDNN and TensorRT.
_NO_MEMORY = re.compile(
    r"failed to allocate memory|smaller than requested bytes|memory allocation failed"
    r"|bad.alloc|out ?of ?memory|ALLOC(ATION)?_FAILED",
    re.IGNORECASE,
)
# TensorRT gives the cause of these only to the log.
_NO_ENGINE = re.compile(r"TensorRT EP (failed to|could not) (create|build)", re.IGNORECASE)
_SOURCES = (
    r"\S*\\\S+\.(?:cc|h|cpp):\d+ \S+ ",  # Visual C++ names the function, and GCC its signature
    r"\S+\.(?:cc|h|cpp):\d+ .*?\)(?: const)?(?: \[with .*?\])? ",
    r"\[ONNXRuntimeError\] : \d+ : \w+ : ",
    r" ; GPU=.*",
)


class DeviceMemoryError(DeviceError):
    """A call needs more memory than the device has. One with a smaller image may work."""

    def __init__(self, cause: str, device: str) -> None:
        super().__init__(cause, device)
        self.cause, self.device = cause, device

    def __str__(self) -> str:
        return f"{self.device}: {self.cause}; try a smaller --tile"


class WrongResultError(DeviceError):
    """A device runs the model, and does not give the CPU's result."""


def reason(error: Exception) -> str:
    """The message without its source locations and C++ signatures, cut between words."""
    text = " ".join(str(error).split())
    for source in _SOURCES:
        text = re.sub(source, "", text)
    return textwrap.shorten(text, 300, placeholder=" ...") or type(error).__name__


def lack_of_memory(error: Exception, device: object) -> DeviceMemoryError | None:
    """The error to raise in place of this one if memory ran out, and otherwise None."""
    if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
        return DeviceMemoryError("out of memory", str(device))
    if _NO_ENGINE.search(str(error)):
        cause = f"{reason(error).rstrip('.')}, perhaps for lack of memory"
        return DeviceMemoryError(cause, str(device))
    return None
