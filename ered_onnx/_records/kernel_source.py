"""The `kernel` setting: an array, a specification, or a file that is read when work begins."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ered_onnx._files.kernels.specification import specified
from ered_onnx._physics import kernels, measured
from ered_onnx._physics.kernel_grid import grid_kernel, grid_of
from ered_onnx._types import Array


class KernelSource(np.lib.mixins.NDArrayOperatorsMixin):
    """A file's name, or a measured PSF that needs cleaning. To a program that takes it for the
    kernel, it behaves as that array."""

    def __init__(self, given: str | Array) -> None:
        self._given = given

    def __repr__(self) -> str:
        return repr(self._given)

    @property
    def file(self) -> str | None:
        """The name that was given, if it is not an array."""
        return self._given if isinstance(self._given, str) else None

    @cached_property
    def loaded(self) -> tuple[Array, tuple[str, ...]]:
        from ered_onnx._files.kernels.loading import load_kernel

        return load_kernel(self._given)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.loaded[0], dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*(loaded_kernel(x)[0] for x in inputs), **options)

    def __len__(self) -> int:
        return len(self.loaded[0])

    def __getitem__(self, key: Any) -> Any:
        return self.loaded[0][key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.loaded[0], name)


class Bicubic(KernelSource):
    """The kernel "bicubic", which `Settings` makes anew whenever its scale changes."""

    def __init__(self, scale: int) -> None:
        super().__init__("bicubic")
        self.loaded = frozen_kernel(kernels.bicubic(scale)), ()

    @staticmethod
    def is_meant(value: Any) -> bool:
        """Tell whether a value asks for the bicubic kernel. A file of that name comes first."""
        named = isinstance(value, str) and value.lower() == "bicubic"
        return isinstance(value, Bicubic) or (named and not Path(value).is_file())


def frozen_kernel(values: Any) -> Array:
    kernel = kernels.normalised(values)
    kernel.flags.writeable = False
    return kernel


def _is_normal(kernel: Array) -> bool:
    odd = all(side % 2 for side in kernel.shape)
    return odd and kernel.ndim > 1 and bool(np.allclose(kernel.sum((0, 1)), 1, rtol=0, atol=1e-12))


def checked_kernel(value: Any) -> Array | KernelSource:
    """What `Settings` keeps. No file is opened."""
    if isinstance(value, KernelSource) or grid_of(value) is not None:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 4:
        return grid_kernel(value)
    if not isinstance(value, str | os.PathLike):
        kernel = kernels.as_kernel(value)
        # One that we have frozen is final: each change of a setting passes it here again.
        final = isinstance(value, np.ndarray) and not value.flags.writeable and _is_normal(value)
        return (
            KernelSource(kernel)
            if not final and measured.cleaned(kernel)[1]
            else frozen_kernel(kernel)
        )
    name = os.fspath(value)
    shape = specified(name)
    return KernelSource(name) if shape is None else frozen_kernel(shape)


def loaded_kernel(kernel: Array | KernelSource | None) -> tuple[Array | None, tuple[str, ...]]:
    """The array, and what a user would want to be told of it."""
    return kernel.loaded if isinstance(kernel, KernelSource) else (kernel, ())
