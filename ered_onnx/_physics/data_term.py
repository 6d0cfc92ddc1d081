"""The data term f of a solver: an operator joined to a likelihood, with its gradient and prox."""

from collections.abc import Sequence

import numpy as np

from ered_onnx._lazy import lazy
from ered_onnx._physics.iterative import Identity
from ered_onnx._physics.linear import LeastSquares, Linear
from ered_onnx._physics.penalty import Penalty
from ered_onnx._physics.samples import Samples
from ered_onnx._physics.splitting import Curve, Effort, Pixels, State, split, until_converged
from ered_onnx._physics.tone import NONE
from ered_onnx._types import Array

_CONVERGED = (2e-6, 3000)  # ADMM's tolerance, and its most iterations


class DataTerm:
    """f(x) = Σ ℓ(A g⁻¹(x), y), for x ≥ `lowest`.

    An `operator` of None is the identity. Solvers start from a least-squares fit to y or, if it is
    given, to `guess`: an array like y, but in the values of x and with its outliers mended.
    """

    #: For the first step of `fast` and for the later ones. With none, ADMM runs to a tolerance.
    efforts: Sequence[Effort] = ()
    #: The highest value of x at which ADMM starts.
    brightest = np.inf

    def __init__(
        self,
        operator: Linear | None,
        samples: Samples,
        curve: Curve = NONE,
        lowest: Array | float | None = None,
        guess: Array | None = None,
    ) -> None:
        observed, self.pointwise = samples.observed, operator is None
        self.operator: Linear = operator or Identity(observed.shape, observed.dtype)
        self.samples, self.curve, self.lowest = samples, curve, lowest
        self.guess = observed if guess is None else guess
        #: From a least-squares fit to the values of x.
        self.encoded = curve.encode if guess is None else NONE.encode
        #: Whether ADMM needs its second split.
        self.pixelwise = not curve.linear or lowest is not None
        #: Whether the operator's own solve is the whole data step.
        self.direct = samples.least_squares and not self.pixelwise

    def value(self, x: Array) -> float:
        return self.samples.value(self.operator.forward(self.curve.decode(x)))

    def gradient(self, x: Array) -> Array:
        light, slope = (x, None) if self.curve.linear else self.curve.tangent(x)
        gradient = self.operator.adjoint(self.samples.gradient(self.operator.forward(light)))
        return gradient if slope is None else gradient * slope

    def prox(self, point: Array, weight: float, smoothness: float = 0, chroma: float = 1) -> Array:
        """point + d, where d minimises 2 f(point + d) + weight‖d‖² + smoothness‖∇d‖².

        Both penalties count `chroma` times in the two colour differences. No call depends on an
        earlier one: `Steps` has the quicker form that does.
        """
        penalty = Penalty.of(weight, smoothness, chroma, point.ndim == 3)
        pixelwise = self.pixelwise or not (penalty.chroma is None or self.operator.takes_chroma)
        if self.pointwise and penalty.diagonal and not pixelwise:
            return self.samples.prox(penalty.weight)(point)
        if self.direct and not pixelwise:
            return self._least_squares.prox(point, weight, smoothness, chroma)
        padded = self.operator.padded
        effort = until_converged(penalty, self.operator.squared_norm(), *_CONVERGED)
        near = padded.latent(point)
        return padded.image(
            self.split(near, penalty, self.cold(near), effort, pixelwise).x, point.ndim
        )

    def project(self, x: Array) -> Array:
        """The nearest image that keeps the lower bound."""
        return x if self.lowest is None else np.maximum(x, self.lowest)

    def start(self) -> Array:
        """Where Algorithm 1 starts."""
        return self.encoded(self.guess if self.pointwise else self.least_squares().start())

    def frame(self, x: Array) -> Array:
        """The part of x that is the result."""
        top, left = self.operator.reach
        return x[top : x.shape[0] - top, left : x.shape[1] - left]

    def least_squares(self) -> LeastSquares:
        """Return the least-squares fit: to the samples if `direct`, and otherwise to `guess`."""
        return self._least_squares if self.direct else self.operator.least_squares(self.guess)

    @lazy
    def _least_squares(self) -> LeastSquares:
        return self.operator.least_squares(self.guess, self.samples.weights)

    @lazy
    def padded_samples(self) -> Samples:
        return self.operator.padded.samples(self.samples)

    def cold(self, x: Array) -> State:
        """A start for ADMM that knows only the planes of x."""
        z = self.operator.padded.forward(self.curve.decode(x))
        return State(x, z, np.zeros_like(z))

    def split(
        self, point: Array, penalty: Penalty, start: State, effort: Effort, pixelwise: bool
    ) -> State:
        """Run ADMM, on the operator's padded planes."""
        padded, lowest = self.operator.padded, -np.inf if self.lowest is None else self.lowest
        bound = padded.latent(lowest) if isinstance(lowest, np.ndarray) else lowest
        pixels = Pixels(self.curve.tangent, self.curve.linear, bound) if pixelwise else None
        return split(padded, self.padded_samples, pixels, point, penalty, start, effort)
