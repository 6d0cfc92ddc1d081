"""A blur as the `Linear` of a problem: on NumPy images, H×W or H×W×3, which may have holes."""

import math
from functools import partial

import numpy as np

from ered_onnx._arrays import NUMPY, NumpyArrays
from ered_onnx._lazy import lazy
from ered_onnx._physics.blur import fourier, holes
from ered_onnx._physics.blur.deconvolution import Convolution, Deconvolution
from ered_onnx._physics.blur.padded import PaddedBlur
from ered_onnx._physics.linear import image_of, planes_of
from ered_onnx._types import Array
from ered_onnx.errors import InputError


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
        """Set up the blur and the sampling for an observation of this shape.

        For a part of an image, `extent` is the height plus the width of the whole result.
        """
        self.kernel, self.scale, self.periodic = kernel, scale, periodic
        self.takes_chroma = kernel.ndim == 2
        xp, (rows, cols) = (
            NumpyArrays(dtype, math.prod(observed_shape) * scale**2),
            observed_shape[:2],
        )
        self.convolution = Convolution(xp, planes_of(kernel), (rows, cols), scale, periodic)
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
        return planes_of(image)

    def forward(self, x: Array) -> Array:
        return image_of(self.convolution.forward(self.planes(x)), x.ndim)

    __call__ = forward

    def adjoint(self, y: Array) -> Array:
        return image_of(self.convolution.adjoint(self.planes(y)), y.ndim)

    def squared_norm(self) -> float:
        return squared_norm(self.kernel, self.scale)

    def least_squares(self, observed: Array, valid: Array | None = None) -> "BlurLeastSquares":
        return BlurLeastSquares(self, observed, valid)

    @lazy
    def padded(self) -> PaddedBlur:
        return PaddedBlur(self.convolution)


def squared_norm(kernel: Array, scale: int) -> float:
    """‖A‖², from the largest power gain among the frequencies of a small periodic grid."""
    torus = fourier.Torus(NUMPY, planes_of(kernel), (0, 0), (48, 48), scale)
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


class BlurLeastSquares:
    """The `LeastSquares` of a blur. `valid` is H×W, or H×W×1.

    The numbers of a step are made Python's, because NumPy's scalars would widen the type.
    """

    def __init__(self, operator: Blur, observed: Array, valid: Array | None = None) -> None:
        self._blur, self._ndim, release = operator, observed.ndim, None
        self._valid = None if valid is None else planes_of(valid)
        planes, convolution = np.ascontiguousarray(operator.planes(observed)), operator.convolution
        if self._valid is not None:
            unobserved = np.ones(convolution.torus.coarse, bool)
            unobserved[: len(observed), : observed.shape[1]] = ~self._valid[0]
            release = partial(holes.release, convolution.xp, unobserved)
        opponent = len(planes) == 3 and operator.takes_chroma
        self._planes, self._steps = planes, Deconvolution(convolution, planes, opponent, release)

    def start(self) -> Array:
        """The observation, upsampled if need be, and continued into the margin."""
        blur = self._blur
        if blur.scale == 1:
            return image_of(self._steps.extended, self._ndim)
        planes = np.stack([upsample(plane, blur.scale, blur.offset) for plane in self._planes])
        return image_of(blur.convolution.extend(planes), self._ndim)

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        if self._valid is None:
            numbers = map(float, (weight, smoothness, chroma))
            return image_of(self._steps.first_guess(*numbers), self._ndim)
        # The data say nothing of a hole, so it must start from its fill and not from the mean.
        point = self.start()
        return point + self.correction(
            self._residual(point), weight, smoothness, chroma, first=True
        )

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        if self._valid is None:
            numbers = map(float, (weight, smoothness, chroma))
            return image_of(self._steps.prox(planes_of(point), *numbers), self._ndim)
        return point + self.correction(self._residual(point), weight, smoothness, chroma)

    def correction(
        self, residual: Array, weight: float, smoothness: float, chroma: float, first: bool = False
    ) -> Array:
        """The `first` step of a run takes more care over the margin."""
        penalty = self._steps.penalty(*map(float, (weight, smoothness, chroma)))
        planes = planes_of(residual) if self._valid is None else planes_of(residual) * self._valid
        return image_of(self._steps.correction(planes, penalty, first), self._ndim)

    def _residual(self, x: Array) -> Array:
        return image_of(self._planes - self._blur.convolution.forward(planes_of(x)), self._ndim)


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
