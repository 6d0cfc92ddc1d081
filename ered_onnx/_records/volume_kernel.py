"""The `kernel` setting, where it is the PSF of a volume."""

from functools import cached_property
from typing import Any

import numpy as np

from ered_onnx._notes import Note
from ered_onnx._physics.volume.diffraction import Voxel
from ered_onnx._records.kernel_source import Bicubic, KernelSource
from ered_onnx._types import Array
from ered_onnx.errors import InputError


class VolumeKernel(KernelSource):
    """A Z×Y×X stack, or one for each channel. It behaves as the array that was given."""

    def __init__(self, given: str | Array, stacks: list[Array], voxel: Voxel | None = None) -> None:
        super().__init__(given)
        self.stacks, self.voxel = stacks, voxel
        self.loaded = (np.stack(stacks) if stacks[1:] else stacks[0]), ()

    @classmethod
    def of_array(cls, values: Any) -> "VolumeKernel":
        try:
            array = np.asarray(values)
        except ValueError as error:
            raise InputError("the PSFs of the channels must have one shape") from error
        if array.ndim not in (3, 4) or array.dtype.kind not in "uif" or not array.size:
            raise InputError(f"a volume's PSF is Z×Y×X numbers, not {array.dtype} {array.shape}")
        array = array.copy() if array.flags.writeable else array
        return cls(array, list(array) if array.ndim == 4 else [array])

    @cached_property
    def cleaned(self) -> list[tuple[Array, list[Note]]]:
        """The PSF that each stack shows, and what a user would want to be told of it."""
        from ered_onnx._physics.volume.beads import psf_from

        return [(x, []) if _is_final(x) else psf_from(x) for x in self.stacks]


def _is_final(stack: Array) -> bool:
    """Whether this is the PSF of an earlier run, which is frozen, and must stay as it is."""
    odd = all(side % 2 for side in stack.shape)
    return odd and not stack.flags.writeable and abs(stack.sum() - 1) < 1e-12 and stack.min() >= 0


def with_depth(kernel: Any) -> Any:
    """Read a kernel's file as a `VolumeKernel` if it holds a z-stack. Any other stays as it is."""
    if not isinstance(kernel, KernelSource) or isinstance(kernel, Bicubic | VolumeKernel):
        return kernel
    from ered_onnx._files.kernels.volumes import read_volumes

    stacks, voxel = read_volumes(kernel.file) if kernel.file else ([], None)
    return VolumeKernel(str(kernel.file), stacks, voxel) if stacks else kernel
