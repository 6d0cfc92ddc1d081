"""Loading the small shipped ONNX networks that measure an image, each only once."""

from functools import cache

from ered_onnx._engine.catalogue import shipped_file
from ered_onnx._engine.session import Session


@cache
def shipped_session(name: str) -> Session:
    """Return the session of the package's NAME.onnx, on one thread of the CPU."""
    return Session(shipped_file(name), threads=1)
