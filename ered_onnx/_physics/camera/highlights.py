"""The data term of an image with no tone curve, of which only parts are overexposed.

The camera's step costs ten times the plain one, so it is taken in windows around those parts. It
tells what each sample there would have been without clipping, and the plain step takes it from
there. The cost then goes with the overexposed area.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ered_onnx._cores import side_by_side
from ered_onnx._physics.blur.operator import Blur, BlurData
from ered_onnx._physics.camera.exposure import FEWEST_CLIPPED, Camera
from ered_onnx._physics.camera.problem import CameraData
from ered_onnx._types import Array

Window = tuple[slice, slice]

_CELL = 8  # pixels; windows are made of whole cells
_SETUP = 100 * 100  # the pixels that cost as much as a window's fixed work
_WORTHWHILE = 0.7  # the largest share of the image that windows may cost


def _windows(camera: Camera, context: int) -> list[Window]:
    """Rectangles that do not overlap, with `context` pixels around each overexposed part."""
    import cv2

    rows, cols = np.nonzero(camera.burnt)[:2]
    counts = np.zeros([-(-side // _CELL) for side in camera.observed.shape[:2]], int)
    np.add.at(counts, (rows // _CELL, cols // _CELL), 1)
    brush = np.ones((2 * -(-context // _CELL) + 1,) * 2, np.uint8)
    covered = cv2.dilate((counts > 0).astype(np.uint8), brush)
    while True:
        boxes = cv2.connectedComponentsWithStats(covered, connectivity=4)[2][1:, :4].tolist()
        cells = [np.s_[top : top + down, left : left + across] for left, top, across, down in boxes]
        if all(covered[box].all() for box in cells):
            break
        for box in cells:
            covered[box] = 1
    return [
        (
            slice(down.start * _CELL, down.stop * _CELL),
            slice(across.start * _CELL, across.stop * _CELL),
        )
        for down, across in cells
        if counts[down, across].sum() >= FEWEST_CLIPPED
    ]


class HighlightData:
    """For `fast`, whose steps are those of `CameraData`."""

    def __init__(self, operator: Blur, camera: Camera, windows: list[Window]) -> None:
        self._blur, self._camera = operator, camera
        #: Each window among the samples, its place in x, and its own data term.
        self._parts: list[tuple[Window, Window, CameraData]] = []
        for window in windows:
            observed = camera.observed[window]
            valid = None if camera.valid is None else camera.valid[window]
            blur = Blur(
                operator.kernel, observed.shape, 1, False, observed.dtype.name, operator.extent
            )
            (top, left), (rows, cols) = (part.start for part in window), blur.shape
            own = CameraData(blur, replace(camera, observed=observed, valid=valid))
            self._parts.append((window, np.s_[top : top + rows, left : left + cols], own))

    def start(self) -> Array:
        return CameraData(self._blur, self._camera).start()

    def gradient(self, x: Array) -> Array:
        return CameraData(self._blur, self._camera).gradient(x)

    def _unclipped(self, step: Callable[[Window, CameraData], Array]) -> BlurData:
        """`step` is taken in each window, and is given its place in x."""
        observed = self._camera.observed
        # A copy in planes, as the plain step takes it.
        observed = np.moveaxis(np.moveaxis(observed, (0, 1), (-2, -1)).copy(), (-2, -1), (0, 1))

        def fill(part: tuple[Window, Window, CameraData]) -> None:
            window, place, own = part
            observed[window] = own.unclipped(step(place, own))

        side_by_side(fill, self._parts)
        return BlurData(self._blur, observed, self._camera.valid)

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        penalty = (weight, smoothness, chroma)
        return self._unclipped(lambda _, own: own.first_guess(*penalty)).first_guess(*penalty)

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        penalty = (weight, smoothness, chroma)
        plain = self._unclipped(lambda place, own: own.prox(point[place], *penalty))
        return plain.prox(point, *penalty)

    def finished(self, x: Array) -> Array:
        x = np.minimum(x, 1)
        for _, place, own in self._parts:
            x[place] = own.finished(x[place])
        return x


def camera_data(operator: Blur, camera: Camera) -> CameraData | HighlightData:
    """In windows, where that saves work."""
    if camera.curve.linear and operator.scale == 1 and not operator.periodic:
        windows = _windows(camera, 3 * max(operator.reach) + 8)
        cost = sum(math.prod(camera.observed[window].shape[:2]) + _SETUP for window in windows)
        if cost < _WORTHWHILE * math.prod(camera.observed.shape[:2]):
            return HighlightData(operator, camera, windows)
    return CameraData(operator, camera)
