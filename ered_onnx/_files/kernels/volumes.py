"""Reading and writing the PSF of a z-stack: one volume, or one for each channel."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import Path

import numpy as np

from ered_onnx._files import registry
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._files.frames import open_file, reading
from ered_onnx._files.holds import Holds
from ered_onnx._files.images import open_image
from ered_onnx._files.kernels.loading import picked_parts
from ered_onnx._files.microscopy.layouts import hyperstacks, read_plane
from ered_onnx._physics.volume.diffraction import Voxel
from ered_onnx._types import Array
from ered_onnx.errors import InputError, OutputError

_MOST_VOXELS = 150_000_000
_FEWEST_PLANES = 3


def _check_size(count: int) -> None:
    if count > _MOST_VOXELS:
        raise ValueError(f"a PSF may have {_MOST_VOXELS:,} voxels; crop it to a few beads")


def read_volumes(name: str) -> tuple[list[Array], Voxel | None]:
    """The Z×Y×X stack of each channel, and their voxel. No stacks if `name` means 2D kernels."""
    file, variable, index = picked_parts(name)
    if variable or index:
        return [], None
    with reading(path := Path(file)):
        with open_file(path) as opened:
            kind = registry.for_content(opened.read(registry.START))
        if kind is None:
            return [], None
        if Holds.VALUES in kind.holds:
            array = np.load(path, mmap_mode="r")
            deep = array.ndim in (3, 4) and array.shape[-3] >= _FEWEST_PLANES
            if not deep or array.shape[-1] <= 3 or array.dtype.kind not in "uif":
                return [], None
            _check_size(array.size)
            return list(np.array(array, np.float32).reshape(-1, *array.shape[-3:])), None
        with open_image(path) as image:
            frames, stacks = image.frames, hyperstacks(image.frames)
            if not stacks or stacks[0].planes.shape[2] < _FEWEST_PLANES:
                return [], None
            [planes, *later], everything = stacks[0].planes, slice(None)
            if later or stacks[1:]:
                raise InputError(f"{file} holds several time points or positions; a PSF is one")
            _check_size(planes.size * frames[0].height * frames[0].width)
            volumes = [
                np.stack([read_plane(frames, n, everything, everything) for n in numbers])
                for numbers in planes
            ]
            grey = all(np.array_equal(volume, volumes[0]) for volume in volumes)
            return volumes[:1] if grey else volumes, stacks[0].voxel


def write_volumes(path: Path, psfs: Sequence[Array], voxel: Voxel | None) -> None:
    """Write the PSF of each channel, padded to one size, as ImageJ's TIFF or as .npy."""
    shape = np.max([psf.shape for psf in psfs], 0)
    padded = np.stack([np.pad(psf, ((shape - psf.shape) // 2)[:, None]) for psf in psfs])
    content = BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(content, padded if psfs[1:] else padded[0])
    else:
        import tifffile

        check_volume_output(path)
        sized = {"spacing": voxel[0], "unit": "um"} if voxel else {}
        tifffile.imwrite(
            content,
            padded.swapaxes(0, 1).astype(np.float32),
            imagej=True,
            resolution=(1 / voxel[2], 1 / voxel[1]) if voxel else None,
            metadata={"axes": "ZCYX"} | sized,
        )
    write_bytes(path, content.getvalue())


def check_volume_output(path: Path) -> None:
    if path.suffix.lower() not in (".tif", ".tiff", ".npy"):
        raise OutputError(f"cannot write {path}: the PSF of a volume needs .tif or .npy")
