"""The data term of a camera, y = clip(g(A g⁻¹(x)) + noise), for x in stored values."""

from dataclasses import replace

import numpy as np

from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.camera.exposure import Camera, read_exposure
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.splitting import CLIPPED_EFFORTS, PIXELWISE_EFFORTS, Effort
from ered_onnx._physics.tone import ToneCurve
from ered_onnx._types import Array

_DARK = 0.08  # the stored value whose slope ADMM takes for all darker ones
#: The stored values between which ADMM starts, the first of which also bounds it.
LOWEST, BRIGHTEST = -0.1, 2.0


def efforts_behind(curve: ToneCurve) -> list[Effort]:
    """Return ADMM's effort in the first data step behind a tone curve, and in the later ones."""
    efforts = CLIPPED_EFFORTS if curve.linear else PIXELWISE_EFFORTS
    return [replace(effort, least_slope=curve.slope(_DARK)) for effort in efforts]


class CameraProblem(Problem):
    """A `Problem` whose samples are a camera's `Exposure`.

    `surveyed` says whether the scene's highlights are located first, as lamps and guards need.
    """

    brightest = BRIGHTEST

    def __init__(self, blur: Blur, camera: Camera, surveyed: bool = True) -> None:
        padded, ndim, curve = blur.padded, camera.observed.ndim, camera.curve
        self.exposure = exposure = read_exposure(padded, camera, surveyed and blur.scale == 1)
        self._clips = camera.ceiling <= 1
        self._lights = None if exposure.lights is None else padded.image(exposure.lights, ndim)
        lowest = LOWEST if exposure.darkest is None else padded.image(exposure.darkest, ndim)
        super().__init__(
            blur,
            exposure.samples.rearranged(lambda planes: padded.observation(planes, ndim)),
            curve,
            None if curve.linear else lowest,
            padded.observation(exposure.stored, ndim),
        )
        self.padded_samples = exposure.samples
        self.efforts = efforts_behind(curve)

    def finished(self, x: Array) -> Array:
        """An iterate with the lamps that were set aside, clipped as the camera clips."""
        if self._lights is not None:
            x = np.where(self._lights > 0, np.maximum(x, self._lights), x)
        return np.minimum(x, 1) if self._clips else x

    def frame(self, x: Array) -> Array:
        return super().frame(self.finished(x))
