"""An image's kernel, or the reason why it is better left as it is."""

from dataclasses import dataclass

import cv2

from ered_onnx._psf import checks, lens, search, taps
from ered_onnx._psf.evidence import Evidence
from ered_onnx._psf.regions import regions
from ered_onnx._psf.roll import roll
from ered_onnx._psf.scene import Scene
from ered_onnx._psf.softness import edge_width
from ered_onnx._psf.streaks import recurring_streak
from ered_onnx._types import Array, Windowed

_SMALLEST, _LONGEST = 48, 135  # sides: of an image, and of a kernel unless its size is given
# The share of the light in one tap that means a sharp image, and the same with narrow edges.
_SHARP, _NEARLY_SHARP, _NARROW = 0.25, 0.15, 0.2
_ENOUGH, _CONVINCING = 0.045, 0.15  # evidence. Below the second, streaks of light count for more
_HARMFUL = 0.8  # the share of a part's squared error that a kernel may leave
_ROLLED = 0.1  # uniform blurs stay under about 0.06

_NO_FIT = "no single PSF fits the image (a moving subject, depth or a turning camera)"
_UNEVEN = "the blur varies across the image, so parts may stay blurred or ring"
_STREAKS = "the PSF is taken from streaks of light and could not be confirmed, so it may ring"


@dataclass(frozen=True)
class Estimate:
    #: A single tap where the image is to be left as it is.
    kernel: Array
    notes: tuple[str, ...] = ()
    #: The root mean square of what one more such blur would change. A kernel's error is a share.
    effect: float = 0


def _declined(reason: str) -> Estimate:
    return Estimate(taps.POINT, (f"{reason}, so it is left nearly unchanged",))


def _accepted(scene: Scene, kernel: Array, size: int | None, *notes: str) -> Estimate:
    kernel = taps.centred(kernel, size) if size else taps.centred(kernel)
    grey = scene.richest(700).grey
    return Estimate(kernel, notes, float((cv2.filter2D(grey, -1, kernel) - grey).std()))


def estimate(image: Windowed, ceiling: float, size: int | None) -> Estimate:
    """`image` has black at 0, white at 1 and NaN for holes. `size` bounds the kernel's sides."""
    scenes = regions(image, ceiling, _SMALLEST)
    if not scenes:
        return _declined("the image is too small to show its PSF (--kernel gives it)")
    scene = scenes[0]
    width = edge_width(scene)
    if width is None:
        return _declined("the image has too few edges to show its PSF (--kernel gives it)")
    shortest = min(scene.grey.shape)
    most = min(size, shortest // 2) if size else min(_LONGEST, shortest // 3)
    kernel = search.free_form(scene, most)
    if kernel.max() > (_NEARLY_SHARP if width < _NARROW else _SHARP):
        return _declined("the image is sharp, at least in part")
    if roll(scene) > _ROLLED:
        return _declined(_NO_FIT)
    gain = checks.gain(scene, kernel)
    if gain < _CONVINCING and (streak := recurring_streak(scene, most)) is not None:
        return _accepted(scene, streak, size, _STREAKS)
    if gain < _ENOUGH:
        return _declined(_NO_FIT)
    error = checks.local_error(scenes, kernel)
    if error > _HARMFUL:
        return _declined(_NO_FIT)
    length = taps.extent(kernel)
    shape = lens.round_kernel(Evidence(scene.around(length, 400), length), kernel)
    return _accepted(scene, kernel if shape is None else shape, size, *[_UNEVEN] * (error > 0))
