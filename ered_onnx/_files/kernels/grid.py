"""The file of a grid of PSFs: a NumPy .npz with `format_version`, and `kernels`.

Version 2 is that of a map of radii, which holds `radii` instead.
"""

import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np

from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._files.frames import open_file, reading
from ered_onnx._physics.kernel_grid import grid_kernel, grid_of
from ered_onnx._physics.kernels import normalised
from ered_onnx._physics.radius_map import map_kernel, radii_of
from ered_onnx._types import Array

FORMAT_VERSION, _MAP_VERSION = 1, 2
_MOST_BYTES = 128 << 20  # once unpacked


def write_grid(path: Path, kernel: Array) -> None:
    """A single kernel is a grid of one cell."""
    grid = kernel[None, None] if grid_of(kernel) is None else grid_of(kernel)
    content = BytesIO()
    if (radii := radii_of(kernel)) is None:
        np.savez_compressed(content, format_version=FORMAT_VERSION, kernels=np.array(grid))
    else:
        np.savez_compressed(content, format_version=_MAP_VERSION, radii=radii)
    write_bytes(path, content.getvalue())


def read_grid(path: Path) -> Array:
    with reading(path), open_file(path) as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a .npz file, despite its name")
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                raise ValueError(f"it holds more than {_MOST_BYTES >> 20} MiB")
        file.seek(0)
        stored = np.load(file)
        if "format_version" not in stored:
            raise ValueError("a .npz must hold format_version and kernels; save one PSF as .npy")
        if stored["format_version"].tolist() == _MAP_VERSION and "radii" in stored:
            return map_kernel(stored["radii"])
        if stored["format_version"].tolist() != FORMAT_VERSION:
            raise ValueError(f"its format_version is not {FORMAT_VERSION}: upgrade ered-onnx")
        if "kernels" not in stored:
            raise ValueError("it holds no array called kernels")
        cells = stored["kernels"]
    return normalised(cells[0, 0]) if cells.shape[:2] == (1, 1) else grid_kernel(cells)
