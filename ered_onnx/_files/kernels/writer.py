"""Saving a kernel in a form that `load_kernel` reads back."""

from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np

from ered_onnx._files import registry
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._files.images import write_array
from ered_onnx._files.kernels.grid import write_grid
from ered_onnx._types import Array
from ered_onnx.errors import OutputError


def _npy(path: Path, kernel: Array) -> None:
    write_array(path, kernel.astype(np.float64))


def _matlab(path: Path, kernel: Array) -> None:
    from scipy.io import savemat

    savemat(content := BytesIO(), {"kernel": kernel})
    write_bytes(path, content.getvalue())


def _text(path: Path, kernel: Array, separator: str) -> None:
    rows = (separator.join(f"{value:.16e}" for value in row) + "\n" for row in kernel)
    write_bytes(path, "".join(rows).encode())


def _png(path: Path, kernel: Array) -> None:
    shades = kernel / kernel.max((0, 1))
    if shades.min() < -0.5 / 65535:
        raise OutputError(f"cannot write {path}: PNG cannot hold negative values; use .tif or .npy")
    write_array(path, shades, np.uint16)


_WRITERS: dict[str, Callable[[Path, Array], None]] = {
    ".npy": _npy,
    ".npz": write_grid,
    ".txt": partial(_text, separator=" "),
    ".csv": partial(_text, separator=","),
    ".mat": _matlab,
    ".tif": write_array,
    ".tiff": write_array,
    ".png": _png,
    ".fits": write_array,
}


def check_kernel_output(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        known = ", ".join(_WRITERS)
        raise OutputError(f"cannot write {path}: a kernel's name must end in one of {known}")
    if registry.for_name(path):
        registry.for_output(path)  # it may need an extra


def write_kernel(path: Path, kernel: Array) -> None:
    """Write h×w or h×w×3: as floats, or to PNG in 16 bits with the peak at white."""
    check_kernel_output(path)
    if kernel.ndim == 3 and path.suffix.lower() in (".txt", ".csv", ".fits"):
        raise OutputError(f"cannot write {path}: it cannot hold a colour kernel; use .npy")
    if kernel.ndim == 3 and min(kernel.shape[:2]) < 4:
        # So small an array would be read as a stack of kernels.
        kernel = np.pad(kernel, [(2, 2), (2, 2), (0, 0)])
    _WRITERS[path.suffix.lower()](path, kernel)
