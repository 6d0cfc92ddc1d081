"""The data term of a camera, y = clip(g(A g⁻¹(x)) + noise), for x in stored values."""

import numpy as np

from ered_onnx._lazy import lazy
from ered_onnx._physics.blur import planes
from ered_onnx._physics.blur.operator import Blur, BlurData
from ered_onnx._physics.camera.exposure import Camera, Exposure, read_exposure
from ered_onnx._physics.splitting import Effort, curved_step, linear_step
from ered_onnx._types import Array

# For the first step and the later ones. The first starts far off and is the worst conditioned.
_LINEAR = Effort(14, 0.015), Effort(5, 0.2)
_CURVED = Effort(14, 0.05, 5), Effort(7, 0.25, 3)
_TRIAL = Effort(8, 0.1, 3), Effort(4, 0.5, 3)
# Behind a curve each pixel has its own formula, so a weight stands in for the smoothness.
_FIRST_SMOOTHNESS, _LATER_SMOOTHNESS = 6, 1.5
_ROUGHNESS = 4  # times the first penalty, for the guess that ignores the curve
_BRIGHTEST = 2.0  # stored value of that guess


class CameraData:
    """`first_guess` begins a run, and each `prox` goes on from the step before it."""

    def __init__(self, operator: Blur, camera: Camera, trial: bool = False) -> None:
        """A `trial` takes fewer steps, and the same ones with or without a curve."""
        self._blur, self._camera, self._curve, self._trial = operator, camera, camera.curve, trial
        self._grid = planes.PlaneBlur(operator)
        self._curved = trial or not camera.curve.linear
        self._efforts = _TRIAL if trial else _CURVED if self._curved else _LINEAR
        self._least: Array | None = None

    @lazy
    def exposure(self) -> Exposure:
        skipped = self._trial and not self._camera.overexposed
        return read_exposure(self._grid, self._camera, self._blur.scale == 1 and not skipped)

    @property
    def _plain(self) -> BlurData:
        """Made when it is needed, since it holds copies of the observation."""
        return BlurData(self._blur, self._camera.observed)

    def start(self) -> Array:
        return self._plain.start()

    def gradient(self, x: Array) -> Array:
        camera, (light, slope) = self._camera, self._curve.tangent(x)
        predicted = self._curve.encode(self._blur.forward(light))
        misfit = predicted - camera.observed
        misfit[camera.clipped & (misfit > 0)] = 0
        if camera.valid is not None:
            misfit[~camera.valid] = 0
        return slope * self._blur.adjoint(misfit / self._curve.tangent(predicted)[1])

    def finished(self, x: Array) -> Array:
        """An iterate with the lamps that were set aside, clipped as the camera clips."""
        if self._least is not None:
            least = self._x(self._least)
            x = np.where(least > 0, np.maximum(x, least), x)
        return np.minimum(x, 1) if self._camera.ceiling <= 1 else x

    def first_guess(
        self, weight: float, smoothness: float, chroma: float, rough: Array | None = None
    ) -> Array:
        """`rough` saves working out `self.rough` again for the same observation."""
        grid, exposure, effort = self._grid, self.exposure, self._efforts[0]
        plain, self._least = BlurData(self._blur, self._y(exposure.stored)), exposure.least
        point = grid.latent(plain.start())
        # The plain step is a fair start, above all in the margin, where ADMM is slow.
        if not self._curved:
            penalty = (weight, smoothness, chroma)
            blurred = grid.forward(grid.latent(plain.first_guess(*penalty)))
            start = (blurred, exposure.inside * (exposure.stored - blurred))
            return self._x(linear_step(grid, exposure.samples, point, penalty, start, effort))
        if rough is None:
            rough = plain.first_guess(_ROUGHNESS * weight, _ROUGHNESS * smoothness, chroma)
        self.rough, x = rough if self._trial else None, grid.latent(rough).clip(0, _BRIGHTEST)
        blurred = grid.forward(self._curve.decode(x))
        blurred += exposure.pull(blurred)
        self._warm, x = (blurred, np.zeros_like(blurred)), planes.smoothed(x, 2)
        del plain, rough
        return self._curved_step(point, x, weight + _FIRST_SMOOTHNESS * smoothness, effort)

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        grid, exposure, effort = self._grid, self.exposure, self._efforts[1]
        near, penalty = grid.latent(point), (weight, smoothness, chroma)
        if self._curved:
            return self._curved_step(near, near, weight + _LATER_SMOOTHNESS * smoothness, effort)
        # The plain step is the answer wherever nothing is clipped, and the start elsewhere.
        blurred = grid.forward(near)
        misfit = exposure.pull(blurred)
        change = grid.forward(grid.latent(self._plain.correction(self._y(misfit), *penalty)))
        start = (blurred + change, exposure.inside * (misfit - change))
        return self._x(linear_step(grid, exposure.samples, near, penalty, start, effort))

    def unclipped(self, x: Array) -> Array:
        """With no curve, the observation that pulls on `x` in the plain step as ours does here."""
        exposure, blurred = self.exposure, self._grid.forward(self._grid.latent(x))
        return self._y(blurred + exposure.pull(blurred))

    def _curved_step(self, point: Array, x: Array, weight: float, effort: Effort) -> Array:
        samples, start = self.exposure.samples, (x, *self._warm)
        x, blurred, multiplier = curved_step(
            self._grid, samples, self._curve, point, float(weight), start, effort
        )
        self._warm = (blurred, multiplier)
        return self._x(x)

    def _x(self, latent: Array) -> Array:
        return planes.image(latent, self._blur.shape, self._camera.observed.ndim)

    def _y(self, samples: Array) -> Array:
        return planes.image(samples, self._camera.observed.shape, self._camera.observed.ndim)
