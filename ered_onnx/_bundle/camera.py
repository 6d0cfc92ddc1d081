"""The data step of a blur in linear light: y = clip(g(A g⁻¹(x)) + noise), for a tone curve g.

It runs the ADMM of `restore`, without the search for lamps far brighter than white.
"""

from functools import partial
from typing import Any

from ered_onnx._bundle.arrays import GraphArrays
from ered_onnx._engine.graph import Value
from ered_onnx._physics import steps
from ered_onnx._physics.blur import fourier
from ered_onnx._physics.blur.deconvolution import Convolution, Deconvolution
from ered_onnx._physics.blur.padded import PaddedBlur
from ered_onnx._physics.camera import exposure
from ered_onnx._physics.camera.problem import BRIGHTEST, LOWEST, efforts_behind
from ered_onnx._physics.penalty import Penalty
from ered_onnx._physics.samples import Samples
from ered_onnx._physics.splitting import Pixels, State, admm
from ered_onnx._physics.tone import ToneCurve


def _padded(planes: Value, sides: fourier.Sides, mode: str = "edge") -> Value:
    rows, cols = planes.sides()
    return planes.pad([0, 0, 0], [0, sides[0] - rows, sides[1] - cols], mode)


def _smoothed(planes: Value) -> Value:
    """A 5×5 binomial filter."""
    planes = planes.pad([0, 2, 2], [0, 2, 2], "edge")
    for _ in range(4):
        planes = planes[:, 1:] + planes[:, :-1]
        planes = planes[..., 1:] + planes[..., :-1]
    return planes / 256


class CameraDeconvolution:
    """The steps of the `fast` method, for C×H×W planes of stored values."""

    def __init__(
        self, xp: GraphArrays, blur: Convolution, observed: Value, curve: ToneCurve, noise: Value
    ) -> None:
        self._xp, self._blur, self._curve, self._observed = xp, blur, curve, observed
        stored = _padded(observed, blur.torus.coarse)
        inside = _padded(0 * observed + 1, blur.torus.coarse, "constant")
        light, weights, _ = exposure.linearised(xp, curve, stored, _smoothed(stored), noise)
        clips, level = (
            observed.map("ReduceMax", keepdims=0) < exposure.BEYOND_WHITE,
            1 - exposure.SLACK,
        )
        clipped: Any = (stored >= level) & clips
        self._samples = Samples(light, weights=inside * weights, clipped=clipped)
        self._operator: Any = PaddedBlur(blur)
        pairs = observed[:, 1:].at_most(observed[:, :-1])
        squares = (pairs[..., 1:].at_most(pairs[..., :-1]) >= level).cast().sum()
        overexposed = clips & (squares >= exposure.FEWEST_CLIPPED)
        #: The brightest value that the denoiser must be able to return, and the result may hold.
        self.headroom = stored.like(exposure.HEADROOM).where(overexposed, 1)
        self.ceiling = stored.like(1).where(clips, 1e30)
        #: z and its multiplier, with which one step ends and the next begins.
        self.warm_start: list[Value] = []

    def first_guess(self, weight: Value, smoothness: Value, chroma: Value) -> Value:
        xp, blur, sides, more = self._xp, self._blur, self._blur.torus.fine, steps.INITIAL_PENALTY
        # A smooth solution that ignores the curve is a fair start, above all in the margin.
        plain = Deconvolution(blur, self._observed, opponent=False)
        x = _padded(plain.first_guess(more * weight, more * smoothness, 1), sides).clip(
            0, BRIGHTEST
        )
        z = self._operator.forward(self._curve.decode(x, xp))
        self.warm_start[:] = self._samples.prox(steps.FITTED, xp)(z), 0 * z
        point = _padded(plain.extended, sides) if blur.scale == 1 else x
        return self._step(point, _smoothed(x), Penalty(weight, smoothness), 0)

    def prox(self, point: Value, weight: Value, smoothness: Value, chroma: Value) -> Value:
        point = _padded(point, self._blur.torus.fine)
        return self._step(point, point, Penalty(weight, smoothness), 1)

    def _step(self, point: Value, x: Value, penalty: Penalty, later: int) -> Value:
        """Run ADMM from `x`, for the first data step or a later one."""
        xp, effort = self._xp, efforts_behind(self._curve)[later]
        pixels = Pixels(partial(self._curve.tangent, xp=xp), self._curve.linear, LOWEST)
        logs = pixels.tangent(point)[1].at_least(effort.least_slope).log().reshape(0, 1, -1)
        effort = effort.for_slope(xp, logs.sum(2, keepdims=True) / logs.shape[2].cast())
        penalty = penalty.as_weight(steps.SMOOTHNESS_AS_WEIGHT[later])
        start = State(x, *self.warm_start)
        x, *self.warm_start[:] = admm(
            xp, self._operator, self._samples, pixels, point, penalty, start, effort
        )
        return x[:, : self._blur.shape[0], : self._blur.shape[1]]
