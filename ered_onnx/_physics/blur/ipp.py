"""Half spectra of planes by OpenCV's DFT, which takes three quarters of SciPy's time if it has IPP.

OpenCV packs a spectrum into as many real numbers as the plane has. Written one number to the
right in a half spectrum's memory, all its columns are in place but the first and the last.
Those two are conjugate-symmetric, so it stores only their upper halves.
"""

from collections.abc import Callable

import numpy as np

from ered_onnx._arrays import Arrays, NumpyArrays, Tensor
from ered_onnx._cores import side_by_side
from ered_onnx._types import Array

_SHORTEST = 16
_THREADED_FROM = 100_000  # pixels in a plane


def suits(xp: Arrays, sides: tuple[Tensor, Tensor]) -> bool:
    """Tell whether OpenCV's transform is the quicker one for these arrays and sides.

    OpenCV is the slower for an odd width, for a large prime factor, and without IPP.
    """
    if not isinstance(xp, NumpyArrays) or sides[1] % 2:
        return False
    if any(side < _SHORTEST or side != xp.fast_length(side) for side in sides):
        return False
    import cv2

    return bool(cv2.ipp.useIPP())


def _each_plane(work: Callable[[tuple[int, ...]], None], shape: tuple[int, ...]) -> None:
    places = list(np.ndindex(shape[:-2]))
    if shape[-2] * shape[-1] >= _THREADED_FROM:
        side_by_side(work, places)
    else:
        list(map(work, places))


def forward(planes: Array, sides: tuple[int, int]) -> Array:
    """`numpy.fft.rfft2(planes, sides)`, for an even width."""
    import cv2

    (rows, cols), (height, width) = sides, planes.shape[-2:]
    kind = np.result_type(planes, np.complex64)
    spectrum = np.empty((*planes.shape[:-2], rows, cols // 2 + 1), kind)
    packed = spectrum.view(spectrum.real.dtype)[..., 1 : cols + 1]

    def transform(place: tuple[int, ...]) -> None:
        source, target = planes[place], packed[place]
        if (
            (height, width) != sides
            or source.dtype != target.dtype
            or not source.flags.c_contiguous
        ):
            target[:height, :width], target[height:], target[:height, width:] = source, 0, 0
            source = target
        cv2.dft(source, target)

    _each_plane(transform, packed.shape)
    half = np.zeros((*packed.shape[:-2], rows // 2 + 1), kind)
    numbers = half.view(packed.dtype)
    for column in (0, -1):
        numbers[..., 0], numbers[..., 2 : rows + 1] = (
            packed[..., 0, column],
            packed[..., 1:, column],
        )
        mirrored = half[..., (rows - 1) // 2 : 0 : -1].conj()
        spectrum[..., column] = np.concatenate([half, mirrored], -1)
    return spectrum


def inverse(spectrum: Array, sides: tuple[int, int]) -> Array:
    """`numpy.fft.irfft2(spectrum, sides)`. The result may take the memory of `spectrum`."""
    import cv2

    (rows, cols), spectrum = sides, np.require(spectrum, requirements=("C", "W"))
    packed = spectrum.view(spectrum.real.dtype)[..., 1 : cols + 1]
    for column in (0, -1):
        numbers = spectrum[..., column].copy().view(packed.dtype)
        packed[..., 0, column], packed[..., 1:, column] = (
            numbers[..., 0],
            numbers[..., 2 : rows + 1],
        )

    def transform(place: tuple[int, ...]) -> None:
        cv2.idft(packed[place], packed[place], cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT)

    _each_plane(transform, packed.shape)
    return packed
