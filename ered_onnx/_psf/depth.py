"""Defocus that changes with depth: the radius that suits each part of an image, or none."""

import math
from itertools import pairwise, product
from typing import NamedTuple

import cv2
import numpy as np

from ered_onnx._psf.judge import LEAST_SIDE, PATCH, Patches, examine
from ered_onnx._psf.region import Region, smooth
from ered_onnx._psf.selection import grey_region
from ered_onnx._psf.simple import best_disk, round_kernel
from ered_onnx._types import Array, Windowed

_BLOCK = 56  # the side, in patches, of what is judged at once
_RADIUS = 6.0  # a larger blur is mapped on an image that is reduced until it has this radius
_MOST_PIXELS = 16e6  # and so is a larger image
_FURTHER = 2  # the most radii that are sought beside the first
_SEARCHED = 18  # the side, in patches, of the place where one is sought
_LEAD, _HARMFUL = 1.0, -2.0  # the dB by which it must beat the first; a gain that is surely harm
_LONGEST = 128  # the most cells along a side of the finished map
_UNEXPLAINED = 0.08  # the share of the blur that is worth another radius
_FLAT = (1.5 / 255) ** 2  # with less misfit a patch is flat, and the denoiser clears its rings
_LAMPS, _BRIGHT = 0.1, 0.94  # the most of a block that lights take up; where a camera flattens them
_SHARP = 0.6  # the probability of a patch that is surely in focus
_FEWEST = 3  # the patches that an area needs, to be left as it is
_OFF_CENTRE = 0.36  # the most that a subject's middle is from the image's, as a share of the side
_FRAMED = 1 / 3  # less of a subject's outline than this lies along the image's edge


def _beside_lamps(patches: Patches, window: Region, reach: int) -> Patches:
    """Overlook the rings of clipped lights, which a trial has and the real restoration has not."""
    lights = np.maximum(window.invalid, window.grey > _BRIGHT)
    if not 0 < lights.mean() < _LAMPS:
        return patches
    spread = cv2.dilate(lights, np.ones((2 * reach + 1,) * 2, np.uint8))
    near = spread[PATCH:-PATCH, PATCH:-PATCH][PATCH // 2 :: PATCH, PATCH // 2 :: PATCH] > 0
    return patches._replace(gain=np.where(near, patches.gain.clip(0), patches.gain))


class Survey:
    """Judges kernels patch by patch over a whole image, a block at a time."""

    def __init__(self, image: Windowed, ceiling: float, radius: float) -> None:
        self._image, self._ceiling, sides = image, ceiling, image.shape[:2]
        factor = max(radius / _RADIUS, math.sqrt(math.prod(sides) / _MOST_PIXELS), 1)
        self.factor = min(factor, min(sides) / LEAST_SIDE)
        self.shape = tuple(int(side / self.factor / PATCH) for side in sides)

    def region(self, spans: tuple[slice, ...]) -> Region | None:
        """Read the pixels of these rows and columns of patches, at full size."""
        steps = np.divide(self._image.shape[:2], self.shape)
        rows, cols = (
            slice(round(x.start * step), round(x.stop * step))
            for x, step in zip(spans, steps, strict=True)
        )
        return grey_region(self._image[rows, cols], self._ceiling, trimmed=False)

    def _blocks(self, count: int) -> list[tuple[slice, slice]]:
        """Cut an axis into blocks. Returns each one's patches, and the same with a margin."""
        cuts = np.linspace(0, count, math.ceil(count / _BLOCK) + 1).astype(int).tolist()
        return [(slice(a, b), slice(max(a - 3, 0), min(b + 3, count))) for a, b in pairwise(cuts)]

    def patches(self, radius: float, gaussian: bool, wanted: Array | None = None) -> Patches:
        """Judge a round kernel on each block that has a `wanted` patch. The others get zeros."""
        kernel = round_kernel(radius / self.factor, gaussian)
        found = np.zeros((len(Patches._fields), *self.shape), np.float32)
        for blocks in product(*map(self._blocks, self.shape)):
            own, read = zip(*blocks, strict=True)
            if (wanted is None or wanted[own].any()) and (region := self.region(read)):
                window = region.resized([PATCH * (x.stop - x.start) for x in read])
                ((_, patches),) = examine(window, [kernel], PATCH)
                patches = _beside_lamps(patches, window, len(kernel))
                inner = [slice(a.start - b.start, a.stop - b.start) for a, b in blocks]
                found[:, *own] = np.pad(patches, [(0, 0), (1, 1), (1, 1)], "edge")[:, *inner]
        return Patches(*found)


def _confirmed(likely: Array, sure: Array) -> Array:
    """Return those connected areas of the mask `likely` that hold a few `sure` patches."""
    labels = cv2.connectedComponents(likely.astype(np.uint8))[1].astype(int)
    return likely & (np.bincount(labels.ravel(), sure.ravel()) >= _FEWEST)[labels]


def in_focus(patches: Patches) -> Array:
    """Return the mask of the areas that are sharp, without those too small to be sure of."""
    return _confirmed(patches.sharp > _SHARP / 2, patches.sharp > _SHARP)


def has_subject(sharp: Array) -> bool:
    """Tell whether a sharp area stands within the frame, as a subject does, and not around it."""
    joined = cv2.morphologyEx(sharp.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    for outline in cv2.findContours(joined, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]:
        places = outline[:, 0, ::-1]
        framed = ((places <= 1) | (places >= np.subtract(sharp.shape, 2))).any(1).mean()
        off_centre = abs((places.mean(0) + 0.5) / sharp.shape - 0.5).max()
        if framed < _FRAMED and off_centre < _OFF_CENTRE:
            return True
    return False


def _spread(values: Array, weight: Array, prior: float) -> Array:
    """Average values over each patch's neighbours, and over more where those have no weight."""
    total, count = np.full_like(weight, 1e-5 * prior), np.full_like(weight, 1e-5)
    for width, share in ((1.2, 1), (4, 0.1)):
        total += share * smooth(values * weight, width)
        count += share * smooth(weight, width)
    return total / count


def _coarsened(radii: Array) -> Array:
    """Bound the size of a map. A cell is left as it is if any of its patches is."""
    if (factor := math.ceil(max(radii.shape) / _LONGEST)) == 1:
        return radii
    least = cv2.erode(radii, np.ones((factor | 1,) * 2, np.uint8))
    shape = [math.ceil(side / factor) for side in radii.shape[::-1]]
    return cv2.resize(least, shape, interpolation=cv2.INTER_NEAREST_EXACT)


class Depths(NamedTuple):
    #: The radius in each patch, with 0 for one that is left as it is.
    radii: Array
    #: Over the patches that are restored: the expected gain in dB, and the RMS misfit.
    gain: float
    misfit: float
    #: Their share of all the blur in the image.
    share: float


def radius_map(survey: Survey, radius: float, first: Patches, most: int) -> Depths:
    """Give each patch the radius that gains most there. `first` is the survey of `radius`.

    Further radii, of disks with sides up to `most`, are sought where the most blur is left.
    """
    sharp = in_focus(first)
    weight = np.sqrt(first.stake) * ~sharp
    radii, layers = [radius], [first]
    # Sharp patches have no blur at stake, but their rings count as much as a strong edge's.
    voice = np.where(sharp, np.quantile(weight, 0.8), weight).astype(np.float32)
    gains = [_spread(first.gain, voice, 1)]
    for _ in range(_FURTHER):
        unexplained = weight * (np.max(gains, 0) < _LEAD)
        if unexplained.sum() < _UNEXPLAINED * weight.sum():
            break
        worst = np.unravel_index(smooth(unexplained, _SEARCHED / 4).argmax(), survey.shape)
        starts = np.minimum(
            np.subtract(worst, _SEARCHED // 2), np.subtract(survey.shape, _SEARCHED)
        )
        ends = np.minimum(starts.clip(0) + _SEARCHED, survey.shape)
        region = survey.region(tuple(map(slice, starts.clip(0), ends)))
        found = region and best_disk(region, most)
        if not found or min(abs(math.log(found.radius / r)) for r in radii) < 0.08:
            break
        radii.append(found.radius)
        layers.append(survey.patches(found.radius, False, np.max(gains, 0) < _LEAD))
        gains.append(_spread(layers[-1].gain, voice, 0))
    scores = [gains[0], *(np.where(x > _LEAD, x - _LEAD, -np.inf) for x in gains[1:])]
    chosen = cv2.medianBlur(np.argmax(scores, 0).astype(np.uint8), 3).astype(int)
    gain, _, misfit, *_ = np.take_along_axis(np.array(layers), chosen[None, None], 0)[0]
    best = np.max(scores, 0)
    left = sharp | _confirmed(best < _HARMFUL / 4, (best < _HARMFUL) & (misfit > _FLAT))
    used = weight * ~left + 1e-12
    return Depths(
        _coarsened(np.array(radii)[chosen] * ~left),
        float(np.average(gain, weights=used)),
        math.sqrt(np.average(misfit, weights=used)),
        float(used.sum() / (weight.sum() + 1e-9)),
    )
