"""Blur kernels from arrays, specifications and files: .npy, MATLAB, images and text."""

import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ered_onnx._files import registry
from ered_onnx._files.frames import open_file, reading
from ered_onnx._files.holds import Holds
from ered_onnx._files.kernels import images as kernel_images
from ered_onnx._files.kernels import matlab
from ered_onnx._files.kernels import text as kernel_text
from ered_onnx._files.kernels.grid import read_grid
from ered_onnx._files.kernels.images import MAX_KERNEL_SIDE
from ered_onnx._files.kernels.specification import specified
from ered_onnx._physics import measured
from ered_onnx._physics.kernel_grid import grid_of
from ered_onnx._physics.kernels import as_kernel, normalised
from ered_onnx._types import Array
from ered_onnx.errors import InputError

_MAX_TEXT_BYTES = 64 << 20
_RASTER_OR_TEXT = (".asc", ".grd")
_PICK = re.compile(r"(?P<file>.+?)(?::(?P<variable>[A-Za-z][\w.]*))?(?::(?P<index>-?[0-9]{1,9}))?")


def load_kernel(value: ArrayLike | str | os.PathLike[str]) -> tuple[Array, tuple[str, ...]]:
    """The normalised kernel, h×w or h×w×3, and a note for whatever had to be changed in it."""
    notes: tuple[str, ...] = ()
    if not isinstance(value, str | os.PathLike):
        kernel, notes = measured.cleaned(as_kernel(value))
    elif (shape := specified(os.fspath(value))) is not None:
        kernel = shape
    elif os.fsdecode(value).lower().endswith(".npz"):
        kernel = read_grid(Path(value))
    else:
        kernel, notes = measured.cleaned(read_kernel(os.fsdecode(value)))
    kernel = normalised(kernel) if grid_of(kernel) is None else kernel
    kernel.flags.writeable = False
    return kernel, notes


def picked_parts(name: str) -> tuple[str, str | None, str | None]:
    """The file, variable and index of FILE, FILE:3, FILE:variable or FILE:variable:3."""
    picked = _PICK.fullmatch(name)
    # A colon may be part of the file's own name.
    with reading(Path(name)):
        if picked is None or Path(name).exists():
            return name, None, None
    return picked["file"], picked["variable"], picked["index"]


def read_kernel(name: str) -> Array:
    """The kernel that `name` picks from a file, as stored, in float64."""
    file, variable, index = picked_parts(name)
    variables = _variables(Path(file), colour=index is None)
    names = ", ".join(variables)
    if variable is None:
        # Sizes and settings are often saved beside a kernel.
        likely = [n for n, found in variables.items() if any(min(k.shape) > 1 for k in found)]
        variable, *others = likely or variables
        if others:
            raise InputError(f"{file} holds {names}: pick one, as in {file}:{variable}")
    elif variable not in variables:
        others_held = f"; it holds {names}" if names else ""
        raise InputError(f"{file} has no numeric variable called {variable}{others_held}")
    kernels = variables[variable]
    if index is None and len(kernels) == 1:
        return _checked(kernels[0], name)
    if index is None or not 0 <= int(index) < len(kernels):
        stem = f"{file}:{variable}" if len(variables) > 1 else file
        count = f"{len(kernels)} kernels" if len(kernels) > 1 else "one kernel"
        raise InputError(f"{stem} holds {count}: pick from {stem}:0 to {stem}:{len(kernels) - 1}")
    return _checked(kernels[int(index)], name)


def read_kernels(path: Path) -> list[Array]:
    """Every kernel in a file, in the order in which `read_kernel` counts them."""
    found = [kernel for kernels in _variables(path, colour=False).values() for kernel in kernels]
    matrices = [kernel for kernel in found if min(kernel.shape) > 1]
    return [_checked(kernel, str(path)) for kernel in matrices or found]


def _variables(path: Path, colour: bool) -> dict[str, list[Array]]:
    """A file's kernels by variable. Only MATLAB's have names. With `colour`, h×w×3 is one."""
    with reading(path):
        with open_file(path) as file:
            start = file.read(128)
        named = registry.for_name(path)
        kind, suffix = registry.for_content(start), path.suffix.lower()
        if kind and Holds.VALUES in kind.holds:
            # Mapped, so that a header that promises too much allocates nothing.
            variables = {"": _matrices(np.load(path, mmap_mode="r"), 0, colour)}
        elif kind or (named and not named.signature and suffix not in _RASTER_OR_TEXT):
            variables = {"": kernel_images.read(path)}
        elif matlab.recognises(start) or (suffix == ".mat" and b"\0" in start):
            variables = {
                name: [kernel for cell in cells for kernel in _matrices(cell, 2, colour)]
                for name, cells in matlab.read(path).items()
            }
        elif named and named.signature:
            raise ValueError(f"it is not a {suffix} file, despite its name")
        elif path.stat().st_size > _MAX_TEXT_BYTES:
            raise ValueError("it is too large to be a kernel")
        else:
            variables = {"": [kernel_text.parse(path.read_bytes())]}
        if not any(variables.values()):
            raise ValueError("it holds no matrix of numbers")
        return {name: kernels for name, kernels in variables.items() if kernels}


def _matrices(array: Array, stack_axis: int, colour: bool) -> list[Array]:
    if array.ndim > 2:
        array = array.squeeze()
    if colour and array.shape[2:] == (3,) and min(array.shape[:2]) > 3:
        return [array]
    if array.ndim == 3:
        return list(np.moveaxis(array, stack_axis, 0))
    return [np.atleast_2d(array)] if array.ndim < 3 else []


def _checked(kernel: Array, name: str) -> Array:
    if kernel.dtype.kind not in "buif":
        raise InputError(f"the kernel {name} holds {kernel.dtype}, not real numbers")
    if not kernel.size or max(kernel.shape) > MAX_KERNEL_SIDE:
        size = "×".join(map(str, kernel.shape))
        raise InputError(f"the kernel {name} is {size}; a side must be 1 to {MAX_KERNEL_SIDE}")
    if not np.isfinite(kernel).all():
        raise InputError(f"the kernel {name} holds NaN or infinity")
    return np.array(kernel, np.float64, order="C")
