"""The numeric arrays of a MATLAB file, version 4 to 7.3."""

from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from ered_onnx._files.kernels import matlab_elements
from ered_onnx._types import Array

_MAX_ELEMENTS = 1 << 26


def recognises(start: bytes) -> bool:
    return start.startswith(b"MATLAB ") and b"MAT-file" in start


def read(path: Path) -> dict[str, list[Array]]:
    """Each variable's arrays: one, or a cell array's in MATLAB's order. Fields are `name.field`."""
    with path.open("rb") as file:
        hdf5 = file.read(10) == b"MATLAB 7.3"
        file.seek(0)
        if hdf5:
            import h5py

            with h5py.File(file, "r") as root:
                found = list(_from_hdf5(root, ""))
        else:
            from scipy.io import loadmat

            # From memory, so that a size in a header is not allocated before it is found false.
            content = file.read()
            # Version 4, which has no such elements, has a zero in its first bytes.
            if 0 not in content[:4]:
                matlab_elements.check(content)
            loaded = loadmat(BytesIO(content)).items()
            found = [x for name, v in loaded if name[:2] != "__" for x in _from_scipy(v, name)]
    variables: dict[str, list[Array]] = {}
    for name, array in found:
        variables.setdefault(name, []).append(array)
    return variables


def _from_scipy(value: Any, name: str) -> Iterator[tuple[str, Array]]:
    if hasattr(value, "toarray") and np.prod(value.shape) <= _MAX_ELEMENTS:
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
        yield name, value.toarray()
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _from_scipy(value[field], f"{name}.{field}")
    elif value.dtype == object:
        for cell in value.ravel(order="F"):
            yield from _from_scipy(cell, name)
    elif value.dtype.kind in "buifc":
        yield name, value


def _from_hdf5(node: Any, name: str) -> Iterator[tuple[str, Array]]:
    import h5py

    if "MATLAB_sparse" in node.attrs or node.attrs.get("MATLAB_class") in (b"char", "char"):
        return
    if isinstance(node, h5py.Group):
        for key in node:
            if not key.startswith("#"):
                yield from _from_hdf5(node[key], f"{name}.{key}" if name else key)
    elif node.attrs.get("MATLAB_empty"):
        # It keeps its place, so that the cells after it keep their numbers.
        yield name, np.empty((0, 0))
    elif node.size > _MAX_ELEMENTS:
        return
    elif h5py.check_ref_dtype(node.dtype):
        for reference in node[()].ravel():
            yield from _from_hdf5(node.file[reference], name)
    elif node.dtype.kind in "buif":
        # MATLAB writes columns first, so HDF5 sees the axes reversed.
        yield name, np.asarray(node[()]).T
