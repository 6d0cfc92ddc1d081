"""Blur and its data term for the runtime: NumPy images, H×W or H×W×3, which may have holes."""

import math
from functools import partial

import numpy as np

from ered_onnx._arrays import NUMPY, NumpyArrays
from ered_onnx._physics.blur import fourier, holes
from ered_onnx._physics.blur.deconvolution import Convolution, Deconvolution
from ered_onnx._types import Array
from ered_onnx.errors import InputError


def _planes(image: Array) -> Array:
    return np.moveaxis(np.atleast_3d(image), 2, 0)


def _image(planes: Array, like: Array) -> Array:
    return planes[0] if like.ndim == 2 else np.moveaxis(planes, 0, 2)


def grey(kernel: Array) -> Array:
    """The mean of a colour kernel's channels."""
    return kernel.mean(2) if kernel.ndim == 3 else kernel


class Blur:
    """The operator A x = (k ∗ x)[0, S, 2S…], for observations of one size.

    The kernel's sides must be odd. It is h×w, or h×w×3 to blur each channel in its own way.
    """

    def __init__(
        self,
        kernel: Array,
        observed_shape: tuple[int, ...],
        scale: int = 1,
        periodic: bool = False,
        dtype: str = "float32",
        extent: int = 0,
    ) -> None:
        """For a part of an image, `extent` is the height plus the width of the whole result."""
        self.kernel, self.scale, self.periodic = kernel, scale, periodic
        xp, (rows, cols) = (
            NumpyArrays(dtype, math.prod(observed_shape) * scale**2),
            observed_shape[:2],
        )
        self.convolution = Convolution(xp, _planes(kernel), (rows, cols), scale, periodic)
        self.extent = self.convolution.extent = max(extent, self.convolution.extent)
        #: The sides of x, and the margin by which it is larger than the frame on each side.
        self.shape, self.reach = self.convolution.shape, self.convolution.reach
        down, across = (
            float(grey(kernel).sum(1 - axis) @ (side // 2 - np.arange(side)))
            for axis, side in enumerate(kernel.shape[:2])
        )
        #: Where a sample's weight lies, relative to its pixel. Upsampling starts from there.
        self.offset = (down, across)

    def planes(self, image: Array) -> Array:
        if self.kernel.ndim > image.ndim:
            raise InputError("a colour kernel needs a colour image")
        return _planes(image)

    def forward(self, x: Array) -> Array:
        return _image(self.convolution.forward(self.planes(x)), x)

    __call__ = forward

    def adjoint(self, y: Array) -> Array:
        return _image(self.convolution.adjoint(self.planes(y)), y)

    def squared_norm(self) -> float:
        return squared_norm(self.kernel, self.scale)


def squared_norm(kernel: Array, scale: int) -> float:
    """‖A‖², from the largest power gain among the frequencies of a small periodic grid."""
    torus = fourier.Torus(NUMPY, _planes(kernel), (0, 0), (48, 48), scale)
    return float(torus.sample(torus.power).max())


def inverse_reach(kernel: Array, noise: float) -> int:
    """How far, up to 256 pixels, a data step carries a disturbance at this noise level.

    It is the radius beyond which a Wiener filter passes less than a third of a unit of noise.
    """
    torus = Blur(grey(kernel), (512, 512), periodic=True).convolution.torus
    response = torus.back(1 / (torus.power + 60 * noise**2 + 1e-4) + 0j)
    distance = np.minimum(np.arange(512), 512 - np.arange(512))
    rings = np.bincount(np.maximum.outer(distance, distance).ravel(), response.ravel() ** 2)
    return int((np.cumsum(rings[::-1]) > 0.1).sum())


class BlurData:
    """f(x) = ½‖Ax − y‖², over the samples that are `valid` (H×W).

    The numbers of a step are made Python's, because NumPy's scalars would widen the type.
    """

    def __init__(self, operator: Blur, observed: Array, valid: Array | None = None) -> None:
        self._blur, self._observed, self._valid = operator, observed, valid
        planes, convolution = np.ascontiguousarray(operator.planes(observed)), operator.convolution
        release = None
        if valid is not None:
            unobserved = np.ones(convolution.torus.coarse, bool)
            unobserved[: valid.shape[0], : valid.shape[1]] = ~valid
            release = partial(holes.release, convolution.xp, unobserved)
        opponent = len(planes) == 3 and operator.kernel.ndim == 2
        self._planes, self._steps = planes, Deconvolution(convolution, planes, opponent, release)

    def start(self) -> Array:
        """The observation, upsampled if need be, where Algorithm 1 starts."""
        blur = self._blur
        if blur.scale == 1:
            return _image(self._steps.extended, self._observed)
        planes = np.stack([upsample(plane, blur.scale, blur.offset) for plane in self._planes])
        return _image(blur.convolution.extend(planes), self._observed)

    def gradient(self, x: Array) -> Array:
        return -self._blur.adjoint(self._where_valid(self._misfit(x)))

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        if self._valid is None:
            numbers = map(float, (weight, smoothness, chroma))
            return _image(self._steps.first_guess(*numbers), self._observed)
        # The data say nothing of a hole, so it must start from its fill and not from the mean.
        point = self.start()
        return point + self.correction(self._misfit(point), weight, smoothness, chroma, first=True)

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        """point + d, where d minimises ‖A(point + d) − y‖² + weight‖d‖² + smoothness‖∇d‖²."""
        if self._valid is None:
            numbers = map(float, (weight, smoothness, chroma))
            return _image(self._steps.prox(_planes(point), *numbers), point)
        return point + self.correction(self._misfit(point), weight, smoothness, chroma)

    def correction(
        self, misfit: Array, weight: float, smoothness: float, chroma: float, first: bool = False
    ) -> Array:
        """The d that minimises ‖Ad − misfit‖² + weight‖d‖² + smoothness‖∇d‖²."""
        penalty = self._steps.penalty(*map(float, (weight, smoothness, chroma)))
        change = self._steps.correction(_planes(self._where_valid(misfit)), penalty, first)
        return _image(change, misfit)

    def _misfit(self, x: Array) -> Array:
        return _image(self._planes - self._blur.convolution.forward(_planes(x)), x)

    def _where_valid(self, misfit: Array) -> Array:
        return misfit if self._valid is None else _image(_planes(misfit) * self._valid, misfit)


def upsample(image: Array, scale: int, offset: tuple[float, float] = (0, 0)) -> Array:
    """Bicubic interpolation that puts sample i at pixel `scale` · i + `offset`."""
    if scale == 1:
        return image
    import cv2

    to_coarse = np.array([[1, 0, -offset[1]], [0, 1, -offset[0]]]) / scale
    return cv2.warpAffine(
        np.ascontiguousarray(image),
        to_coarse,
        (image.shape[1] * scale, image.shape[0] * scale),
        flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP,
        borderMode=cv2.BORDER_REPLICATE,
    )
