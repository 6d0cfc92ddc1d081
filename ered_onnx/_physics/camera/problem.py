"""The data term of a camera, y = clip(g(A g⁻¹(x)) + noise), for x in stored values."""

import numpy as np

from ered_onnx._physics.blur.operator import Blur
from ered_onnx._physics.camera.exposure import Camera, read_exposure
from ered_onnx._physics.problem import Problem
from ered_onnx._physics.splitting import Effort
from ered_onnx._types import Array

# ADMM's iterations, ρ for the data and ρ for the image: in the first step, which starts far off
# and is the worst conditioned, and in the later ones.
_LINEAR = (14, 0.015, 1), (5, 0.2, 1)
_CURVED = (14, 0.05, 5), (7, 0.25, 3)
_DARK = 0.08  # the stored value whose slope ADMM takes for all darker ones
_LOWEST = -0.1


class CameraProblem(Problem):
    """A `Problem` whose samples are a camera's `Exposure`.

    `lamps` says whether lights far above white are looked for.
    """

    brightest = 2.0

    def __init__(self, blur: Blur, camera: Camera, lamps: bool = True) -> None:
        padded, ndim, curve = blur.padded, camera.observed.ndim, camera.curve
        self.exposure = exposure = read_exposure(padded, camera, lamps and blur.scale == 1)
        self._clips = camera.ceiling <= 1
        self._lights = None if exposure.lights is None else padded.image(exposure.lights, ndim)
        lowest = _LOWEST if exposure.darkest is None else padded.image(exposure.darkest, ndim)
        efforts = _LINEAR if curve.linear else _CURVED
        super().__init__(
            blur,
            exposure.samples.rearranged(lambda planes: padded.observation(planes, ndim)),
            curve,
            None if efforts is _LINEAR else lowest,
            padded.observation(exposure.stored, ndim),
        )
        self.padded_samples = exposure.samples
        self.efforts = [Effort(*numbers, least_slope=curve.slope(_DARK)) for numbers in efforts]

    def finished(self, x: Array) -> Array:
        """An iterate with the lamps that were set aside, clipped as the camera clips."""
        if self._lights is not None:
            x = np.where(self._lights > 0, np.maximum(x, self._lights), x)
        return np.minimum(x, 1) if self._clips else x

    def frame(self, x: Array) -> Array:
        return super().frame(self.finished(x))
