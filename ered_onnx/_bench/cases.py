"""Clean images, and the problems that are made of them."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, product
from pathlib import Path

import numpy as np

from ered_onnx._files.images import SUFFIXES, open_image, read_array
from ered_onnx._files.kernels.loading import load_kernel, read_kernels
from ered_onnx._physics.speckle import to_intensity
from ered_onnx._pipeline.degrade import degrade
from ered_onnx._records.settings import Settings
from ered_onnx._types import Array
from ered_onnx.errors import InputError

SMALLEST = 16
_SCENE_SIDE, _SCENE_CROPS = 256, 60  # the paper's


def digest(array: Array) -> str:
    described = f"{array.shape}{array.dtype}".encode()
    return hashlib.sha256(described + array.tobytes()).hexdigest()


@dataclass(frozen=True, eq=False)
class Sample:
    """A clean image, or a radar amplitude, whose white is 1."""

    name: str
    values: Array


@dataclass(frozen=True, eq=False)
class Case:
    sample: Sample
    #: The problem, with no method chosen. Its seed draws the noise.
    problem: Settings

    def observed(self) -> Array:
        names = ("kernel", "noise", "boundary", "scale", "looks", "sar", "seed")
        given = {name: getattr(self.problem, name) for name in names}
        return degrade(self.sample.values, self.problem.task, **given)


def read_images(folder: Path, count: int | None, crop: int | None) -> list[Sample]:
    """The first `count` images by name, or the square in the middle of each."""
    try:
        files = sorted(p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES and p.is_file())
    except OSError as error:
        raise InputError(f"cannot list {folder}: {error.strerror}") from error
    samples = []
    for path in [path for path in files if not path.name.startswith(".")][:count]:
        values = read_array(path)
        if min(values.shape[:2]) < (crop or SMALLEST):
            raise InputError(f"{path} has a side of less than {crop or SMALLEST} pixels")
        if crop:
            top, left = ((side - crop) // 2 for side in values.shape[:2])
            values = values[top : top + crop, left : left + crop]
        if not 0 <= values.min() <= values.max() <= 1:
            raise InputError(f"{path} has values outside black to white, so it cannot be scored")
        samples.append(Sample(str(path), values.astype(np.float32)))
    if not samples:
        raise InputError(f"there is no image in {folder}")
    return samples


def read_scene(path: Path, count: int | None, crop: int | None) -> list[Sample]:
    """Squares spread evenly over a speckle-free scene. Those with holes are left out."""
    side = crop or _SCENE_SIDE
    with open_image(path, radar=True) as image:
        page, units = image.pages[0], image.units or "amplitude"
        corners = list(product(*(range(0, n - side + 1, side) for n in page.shape)))
        count = min(count or _SCENE_CROPS, len(corners))
        # Golden-ratio steps do not fall into one column, as even steps can.
        order = np.argsort(np.arange(len(corners)) * (5**0.5 - 1) / 2 % 1)
        crops = []
        for index in range(count):
            top, left = corners[order[(2 * index + 1) * len(corners) // (2 * count)]]
            crops.append(to_intensity(page[top : top + side, left : left + side], units))
        eight_bits = page.frame.dtype == np.uint8 and page.calibration == (1, 0)
    crops = [np.sqrt(c.clip(0)) for c in crops if np.isfinite(c).all() and c.max() > 0]
    if not crops:
        raise InputError(f"{path} has no {side}×{side} square that is all data: lower --crop")
    peak = 255 if eight_bits and units == "amplitude" else max(c.max() for c in crops)
    # Speckle multiplies, so a zero would have none.
    return [Sample(str(path), np.maximum(c / peak, 1 / 255).astype(np.float32)) for c in crops]


def named_kernels(names: Sequence[str]) -> list[Array]:
    """A file gives all of its kernels. Any other name is read as `restore` reads it."""
    kernels = []
    for name in names:
        is_file = os.path.isfile(name)  # noqa: PTH113  (Path raises for a name that is too long)
        kernels += [
            load_kernel(each)[0] for each in (read_kernels(Path(name)) if is_file else [name])
        ]
    return kernels


def make_cases(
    samples: Sequence[Sample], problems: Sequence[Settings], every_pair: bool, seed: int
) -> Iterator[Case]:
    """Each sample with each problem, or sample i with problem i."""
    pairs = product(samples, problems) if every_pair else zip(samples, cycle(problems))
    for number, (sample, problem) in enumerate(pairs):
        scale = problem.scale or 1
        rows, cols = (side // scale * scale for side in sample.values.shape[:2])
        if problem.kernel is not None and any(np.greater(problem.kernel.shape, (rows, cols))):
            tall, wide = problem.kernel.shape
            raise InputError(f"a kernel ({wide}×{tall}) is larger than {sample.name} or its --crop")
        yield Case(
            replace(sample, values=sample.values[:rows, :cols]),
            replace(problem, seed=seed << 32 | number),
        )
