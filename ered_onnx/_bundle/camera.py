"""The data step of a blur in linear light: y = clip(g(A g⁻¹(x)) + noise), for a tone curve g.

It is `restore`'s ADMM, with the splits u = g⁻¹(x) and z = A u, in Douglas and Rachford's form.
The search for lamps far brighter than white is left out.
"""

from ered_onnx._bundle.arrays import GraphArrays
from ered_onnx._engine.graph import Value
from ered_onnx._physics.blur import fourier
from ered_onnx._physics.blur.deconvolution import Convolution, Deconvolution
from ered_onnx._physics.tone import ToneCurve

# Iterations, ρ for z, and ρ for u as a multiple of the penalty's weight.
_FIRST_STEP, _LATER_STEPS = (14, 0.05, 5), (7, 0.25, 3)
_RELAXATION = 1.9
# In stored values. The curve is so flat near black that its slope there counts as at these.
_DARKEST_SAMPLE, _DARKEST_PIXEL = 0.1, 0.08
_CLIPPED, _FEWEST_CLIPPED, _HEADROOM = 1 - 1.5 / 255, 8, 1.5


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
        self._inside = _padded(0 * observed + 1, blur.torus.coarse, "constant")
        # The curve is linearised at a denoised value. Otherwise samples that noise has darkened
        # would weigh more than the others, and the shadows would sink.
        denoised = stored + (_smoothed(stored) - stored).clip(-2 * noise, 2 * noise)
        light, slope = curve.tangent(denoised, xp)
        self._light = light + slope * (stored - denoised)
        self._weights = self._inside / slope.at_least(curve.slope(_DARKEST_SAMPLE)) ** 2
        # An image that goes beyond its white was not clipped there.
        clips = observed.map("ReduceMax", keepdims=0) < 1.001
        self._least_residual = stored.like(0).where((stored >= _CLIPPED) & clips, -1e30)
        pairs = observed[:, 1:].at_most(observed[:, :-1])
        squares = (pairs[..., 1:].at_most(pairs[..., :-1]) >= _CLIPPED).cast().sum()
        #: The brightest value that the denoiser must be able to return, and the result may hold.
        self.headroom = stored.like(_HEADROOM).where(clips & (squares >= _FEWEST_CLIPPED), 1)
        self.ceiling = stored.like(1).where(clips, 1e30)
        #: z and its multiplier, with which one step ends and the next begins.
        self.warm_start: list[Value] = []

    def _residual(self, z: Value) -> Value:
        """A clipped sample is only a lower bound on z."""
        return (self._light - z).at_least(self._least_residual)

    def first_guess(self, weight: Value, smoothness: Value, chroma: Value) -> Value:
        xp, blur, torus = self._xp, self._blur, self._blur.torus
        # A smooth solution that ignores the curve is a fair start, above all in the margin.
        plain = Deconvolution(blur, self._observed, opponent=False)
        x = _padded(plain.first_guess(4 * weight, 4 * smoothness, 1), torus.fine).clip(0, 2)
        z = fourier.inverse(xp, torus.blurred(self._curve.decode(x, xp)), torus.coarse)
        self.warm_start[:] = z + self._inside * self._residual(z), 0 * z
        point = _padded(plain.extended, torus.fine) if blur.scale == 1 else x
        # Each pixel has its own formula, so a larger weight stands in for the smoothness.
        return self._solved(point, _smoothed(x), weight + 6 * smoothness, *_FIRST_STEP)

    def prox(self, point: Value, weight: Value, smoothness: Value, chroma: Value) -> Value:
        point = _padded(point, self._blur.torus.fine)
        return self._solved(point, point, weight + 1.5 * smoothness, *_LATER_STEPS)

    def _solved(
        self, point: Value, x: Value, weight: Value, count: int, rho_z: float, rho_u: float
    ) -> Value:
        """Minimise the data term plus weight‖x − point‖², by `count` iterations from `x`."""
        xp, curve, torus = self._xp, self._curve, self._blur.torus
        # In a dark image every weight is larger, as seen from the light, and ρ follows part way.
        logs = curve.tangent(point.at_least(_DARKEST_PIXEL), xp)[1].log().reshape(0, 1, -1)
        factor = (-1.2 * logs.sum(2, keepdims=True) / logs.shape[2].cast()).exp()
        rho_data, rho_image, power = rho_z * factor, rho_u * factor, torus.sample(torus.power)
        damping = 1 / (power + weight * rho_u / rho_z)
        share = self._weights / (self._weights + rho_data)

        def iteration(_: Value, x: Value, *state: Value) -> list[Value]:
            u_state, z_state, z_move, _ = state
            light, slope = curve.tangent(x, xp)
            split = z_state + z_move
            spectrum = fourier.forward(xp, 2 * light - u_state, torus.fine)
            blurred = torus.sample(spectrum * torus.transfer)
            dual = (fourier.forward(xp, split + z_move, torus.coarse) - blurred) * damping
            spectrum += torus.unsample(dual, torus.transfer.conj())
            z = fourier.inverse(xp, blurred + dual * power, torus.coarse)
            z_state += _RELAXATION * (z - split)
            u_state += _RELAXATION * (fourier.inverse(xp, spectrum, torus.fine) - light)
            # One Newton step on (x − point)² + ρ (g⁻¹(x) − u_state)².
            slope = slope.at_least(curve.slope(_DARKEST_PIXEL))
            gain = rho_image * slope
            move = (point - x + gain * (u_state - light)) / (1 + gain * slope)
            x = (x + move.clip(-0.3, 0.3)).at_least(-0.1)
            return [x, u_state, z_state, share * self._residual(z_state), z]

        z, multiplier = self.warm_start
        back = torus.back(fourier.forward(xp, multiplier, torus.coarse))
        u_state, z_move = curve.decode(x, xp) + back / (rho_image * weight), multiplier / rho_data
        x, _, _, z_move, z = xp.loop(count, iteration, x, u_state, z - z_move, z_move, z)
        self.warm_start[:] = z, z_move * rho_data
        return x[:, : self._blur.shape[0], : self._blur.shape[1]]
