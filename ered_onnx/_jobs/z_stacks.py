"""Telling whether a file is restored as volumes or plane by plane, and reading it as volumes."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._files.frames import reading
from ered_onnx._files.microscopy.hyperstack import Hyperstack
from ered_onnx._files.microscopy.layouts import hyperstacks, read_plane
from ered_onnx._files.pages import ImageFile
from ered_onnx._measures.stacks import glance_at, runs_of_planes
from ered_onnx._notes import Note
from ered_onnx._records.choices import VOLUME_OPTIONS
from ered_onnx._records.settings import Settings
from ered_onnx._records.volume_kernel import VolumeKernel
from ered_onnx._types import Array, Denoise
from ered_onnx._volumes.channel import Box, StackChannel
from ered_onnx._volumes.planning import for_planes_only
from ered_onnx.errors import InputError

_FEWEST_PLANES, _GLANCES = 3, 64
_ALIKE = 0.5  # the correlation of neighbouring planes' coarse structure
_PLANE_BY_PLANE = Note(
    "plane-by-plane",
    "the planes are deblurred one by one; to deconvolve a z-stack in 3D, give --psf with a stack, "
    "or --microscope, --na, --wavelength and --immersion",
)


def _is_one_specimen(image: ImageFile, stack: Hyperstack) -> bool:
    """Whether most planes of the first volume resemble the one before."""
    pages, numbers = image.pages, stack.planes[0, 0]
    middle = numbers[max(len(numbers) - _GLANCES, 0) // 2 :][:_GLANCES]
    glances = [glance_at(pages[number]) for number in middle]
    if not stack.stated:  # unrelated pages are then as likely
        return any(x.shows_scene for x in glances) and len(runs_of_planes(glances)) == 1
    pairs = [(x.steps, y.steps) for x, y in pairwise(glances) if x.shows_scene and y.shows_scene]
    alike = sum(x @ y > _ALIKE * np.sqrt((x @ x) * (y @ y)) for x, y in pairs)
    return bool(2 * alike >= len(pairs))


def _z_stacks(image: ImageFile) -> list[Hyperstack]:
    """The file's hyperstacks, if they are of measured light and any has depth."""
    stacks, frame = hyperstacks(image.frames), image.frames[0]
    plain = frame.colour == "grey" and not (frame.alphas or frame.geo or frame.fits or frame.bayer)
    deep = any(stack.planes.shape[2] >= _FEWEST_PLANES for stack in stacks)
    return stacks if plain and deep and not frame.lossy else []


def _demanded(image: ImageFile, asked: Settings) -> list[Hyperstack]:
    stacks = hyperstacks(image.frames)
    if any(frame.alphas or frame.colour == "cmyk" for frame in image.frames):
        raise InputError(f"{image.path} has alpha or is CMYK, which no volume is; save it as grey")
    if any(stack.planes.shape[2] > 1 for stack in stacks):
        return stacks
    kernel = asked.kernel
    if isinstance(kernel, VolumeKernel) and kernel.file:
        count, file = sum(map(len, kernel.stacks)), kernel.file
        raise InputError(
            f"{file} holds {count} kernels: pick from {file}:0 to {file}:{count - 1}; as a 3D PSF "
            f"it needs a z-stack, which {image.path} is not"
        )
    timed = any(len(stack.planes) > 1 for stack in stacks)
    advice = "; it calls its planes time points, which ImageJ's Properties can change" * timed
    raise InputError(f"{image.path} is not a z-stack, with planes of one size{advice}")


def asks_for_volume(asked: Settings) -> bool:
    """Whether the settings make sense only for a volume, whatever the file."""
    return any(getattr(asked, x) for x in VOLUME_OPTIONS) or isinstance(asked.kernel, VolumeKernel)


def volumes_in(image: ImageFile, asked: Settings, denoiser: Denoise) -> list[Hyperstack]:
    """The hyperstacks to restore as volumes. None, if the file is restored plane by plane."""
    if asked.volume is False or asked.task not in ("deblur", "denoise"):
        return []
    if asks_for_volume(asked):
        return _demanded(image, asked)
    # Whatever is chosen for a method on images keeps its meaning.
    own = not isinstance(denoiser, Denoiser) or denoiser._model is not None
    chosen = (asked.kernel, asked.transform, asked.iterations, asked.sigma, asked.from_report)
    if (
        own
        or asked.method != "fast"
        or any(x is not None for x in chosen)
        or for_planes_only(asked)
    ):
        return []
    stacks = _z_stacks(image) if len(image.frames) > 1 else []
    if asked.task == "denoise":
        deep = all(stack.planes.shape[2] >= _FEWEST_PLANES for stack in stacks)
        return stacks if stacks and deep and _is_one_specimen(image, stacks[0]) else []
    described = all(x.voxel and not any(c.optics.missing for c in x.channels) for x in stacks)
    # A microscope's own file is told what it lacks.
    return stacks if described or image.frames[0].linear else []


def plane_notes(image: ImageFile, asked: Settings) -> list[Note]:
    """The note for a z-stack that is deblurred with neither a PSF nor optics."""
    blind = asked.task == "deblur" and asked.kernel is None and asked.volume is None
    stacks = _z_stacks(image) if blind and len(image.frames) > 1 else []
    return [_PLANE_BY_PLANE] * bool(
        stacks and (stacks[0].stated or _is_one_specimen(image, stacks[0]))
    )


def _read(image: ImageFile, planes: Array, time: int, box: Box) -> Array:
    with reading(image.path):
        return np.stack([read_plane(image.frames, n, *box[1:]) for n in planes[time, box[0]]])


def channels_in(image: ImageFile, stacks: Sequence[Hyperstack]) -> list[list[StackChannel]]:
    """The channels of each hyperstack."""
    found = []
    for number, stack in enumerate(stacks, 1):
        frame = image.frames[stack.planes.flat[0] // image.frames[0].samples]
        times, count, depth = stack.planes.shape
        title = [f"series {number}"] * (len(stacks) > 1)
        found.append(
            [
                StackChannel(
                    shape=(times, depth, frame.height, frame.width),
                    read=partial(_read, image, stack.planes[:, index]),
                    name=str(image.path),
                    page=" ".join(title + [f"channel {index + 1}"] * (count > 1)),
                    index=index,
                    count=count,
                    full_scale=float(frame.full_scale),
                    voxel=stack.voxel,
                    optics=channel.optics,
                )
                for index, channel in enumerate(stack.channels)
            ]
        )
    return found
