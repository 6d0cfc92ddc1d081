"""Telling a kernel's specification from a file's name, without opening anything."""

import os
from pathlib import Path

from ered_onnx._physics.kernels import SHAPES, from_specification
from ered_onnx._types import Array
from ered_onnx.errors import InputError


def specified(name: str) -> Array | None:
    """The kernel that the text specifies, or None if it is to be taken for a file."""
    # Unlike pathlib's, these take a name that is too long for a file.
    kernel = None if os.path.isfile(name) else from_specification(name)  # noqa: PTH113
    if kernel is None and not Path(name).suffix and not os.path.exists(name):  # noqa: PTH110
        shapes = ", ".join(usage for _, usage in SHAPES.values())
        raise InputError(f"the kernel {name!r} is neither a file nor one of {shapes}")
    return kernel
