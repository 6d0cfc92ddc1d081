"""The data term of an image with no tone curve, of which only parts are overexposed.

ADMM costs ten times as much as least squares, so it runs only in windows around those parts. It
tells what each sample there would have been without clipping, and a least-squares step on the whole
image follows. The cost then goes with the overexposed area.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ered_onnx._cores import side_by_side
from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.camera.exposure import FEWEST_CLIPPED, Camera
from ered_onnx._physics.camera.problem import CameraProblem
from ered_onnx._physics.linear import LeastSquares, ProximalData, image_of, planes_of
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.samples import Samples
from ered_onnx._types import Array

Window = tuple[slice, slice]

_CELL = 8  # pixels; windows are made of whole cells
_SETUP = 100 * 100  # the pixels that cost as much as a window's fixed work
_WORTHWHILE = 0.7  # the largest share of the image that windows may cost


def _windows(camera: Camera, context: int) -> list[Window]:
    """Find rectangles that do not overlap, with `context` pixels around each overexposed part."""
    import cv2

    rows, cols = np.nonzero(camera.clipped_groups)[:2]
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


class HighlightProblem(Problem):
    """Least squares with clipped samples, whose steps for `fast` run ADMM only in `windows`."""

    def __init__(self, blur: Blur, camera: Camera, windows: list[Window]) -> None:
        samples = Samples.with_holes(camera.observed, camera.valid)
        super().__init__(blur, replace(samples, clipped=camera.clipped))

        def part(window: Window) -> tuple[Window, Window, CameraProblem]:
            observed = camera.observed[window]
            valid = None if camera.valid is None else camera.valid[window]
            own = Blur(blur.kernel, observed.shape, 1, False, observed.dtype.name, blur.extent)
            (top, left), (rows, cols) = (part.start for part in window), own.shape
            problem = CameraProblem(own, replace(camera, observed=observed, valid=valid))
            return window, np.s_[top : top + rows, left : left + cols], problem

        #: Each window among the samples, its place in x, and its own problem.
        self.parts = side_by_side(part, windows)

    def steps(self) -> "_WindowedSteps":
        return _WindowedSteps(self)

    def frame(self, x: Array) -> Array:
        x = np.minimum(x, 1)
        for _, place, own in self.parts:
            x[place] = own.finished(x[place])
        return super().frame(x)


class _WindowedSteps:
    def __init__(self, problem: HighlightProblem) -> None:
        self._problem = problem

    def _unclipped(self, step: Callable[[Window, ProximalData], Array]) -> LeastSquares:
        """The least-squares problem that agrees with `step` in each window, given its place."""
        samples = self._problem.samples
        observed = image_of(planes_of(samples.observed).copy(), samples.observed.ndim)

        def fill(part: tuple[Window, Window, CameraProblem]) -> None:
            window, place, own = part
            z = own.operator.forward(step(place, own.steps()))
            observed[window] = z - own.samples.gradient(z)

        side_by_side(fill, self._problem.parts)
        return self._problem.operator.least_squares(observed, samples.weights)

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        penalty = (weight, smoothness, chroma)
        return self._unclipped(lambda _, own: own.first_guess(*penalty)).first_guess(*penalty)

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        penalty = (weight, smoothness, chroma)
        plain = self._unclipped(lambda place, own: own.prox(point[place], *penalty))
        return plain.prox(point, *penalty)


def camera_problem(blur: Blur, camera: Camera, surveyed: bool) -> Problem:
    """A camera's data term: a `HighlightProblem` if that saves work, or else a `CameraProblem`."""
    if camera.curve.linear and blur.scale == 1 and not blur.periodic:
        windows = _windows(camera, 3 * max(blur.reach) + 8)
        cost = sum(math.prod(camera.observed[window].shape[:2]) + _SETUP for window in windows)
        if cost < _WORTHWHILE * math.prod(camera.observed.shape[:2]):
            return HighlightProblem(blur, camera, windows)
    return CameraProblem(blur, camera, surveyed)
