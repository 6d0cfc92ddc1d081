"""The linear solves of an operator that is known only by its products, by conjugate gradients."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from ered_onnx._lazy import lazy
from ered_onnx._physics.conjugate import conjugate_gradients
from ered_onnx._physics.linear import Solve, image_of, planes_of
from ered_onnx._physics.penalty import Penalty
from ered_onnx._physics.samples import Samples
from ered_onnx._types import Array

_POWER_STEPS = 30
# The most steps, and the fall of the residual that ends them: for a solve on its own, and for one
# that goes on from the last iteration of ADMM.
_COLD, _WARM = (100, 1e-3), (20, 0.1)
# The start's smoothness, in units of ‖A‖². The first crosses wide holes in few steps, and the last
# keeps the detail. Colour differences are far smoother than brightness.
START_SMOOTHNESS, _START_CHROMA = (0.3, 0.003), 20.0


class IterativeOperator(ABC):
    """Makes a `Linear` of `forward` and `adjoint`, for images x of one `shape` and `dtype`."""

    reach, takes_chroma = (0, 0), True
    #: An exact solver, if there is one, of (point, observed, weight) as `Operator.prox` is.
    exact_prox: Callable[[Array, Array, float], Array] | None = None

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype

    @abstractmethod
    def forward(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    @lazy
    def _squared_norm(self) -> float:
        # Most operators pass a flat image best, so the power iteration starts near one.
        x = 1 + np.random.default_rng(0).standard_normal(self.shape).astype(self.dtype)
        gain = float(np.linalg.norm(x))
        for _ in range(_POWER_STEPS):
            x = self.adjoint(self.forward(x / gain))
            gain, before = float(np.linalg.norm(x.astype(np.float64))), gain
            if abs(gain - before) < 1e-4 * gain:
                break
        return gain

    def squared_norm(self) -> float:
        return self._squared_norm

    def least_squares(self, observed: Array, valid: Array | None = None) -> "IterativeLeastSquares":
        return IterativeLeastSquares(self, observed, valid)

    @property
    def padded(self) -> "_OnPlanes":
        return _OnPlanes(self)


class Identity(IterativeOperator):
    """The operator of denoising."""

    def forward(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def squared_norm(self) -> float:
        return 1.0

    def exact_prox(self, point: Array, observed: Array, weight: float) -> Array:
        return point + (observed - point) / (1 + weight)


class _OnPlanes:
    """The `Padded` of an operator that needs no padding. Only `valid` samples count in solves."""

    periodic = False

    def __init__(self, operator: IterativeOperator, valid: Array | None = None) -> None:
        self._operator, self._valid = operator, valid

    latent, image = staticmethod(planes_of), staticmethod(image_of)

    def measured(self, y: Array, mode: str = "edge") -> Array:
        return y

    def samples(self, samples: Samples) -> Samples:
        return samples

    def channels(self, count: int) -> list[tuple[Self, slice]]:
        return [(self, slice(None))]

    def forward(self, planes: Array) -> Array:
        return self._operator.forward(image_of(planes, len(self._operator.shape)))

    def adjoint(self, measured: Array) -> Array:
        counted = measured if self._valid is None else measured * self._valid
        return planes_of(self._operator.adjoint(counted))

    def solved(self, right: Array, penalty: Penalty, effort: tuple[int, float] = _COLD) -> Array:
        """The d with (AᵀA + P) d = `right`."""
        norm = self._operator.squared_norm()  # divided out, so that no scaling of A overflows

        def apply(d: Array) -> Array:
            return (self.adjoint(self.forward(d)) + penalty.gradient(d, False)) / norm

        return conjugate_gradients(apply, right / norm, *effort)

    def solver(self, penalty: Penalty) -> Solve:
        exact = self._operator.exact_prox if penalty.diagonal else None
        u = planes_of(np.zeros(self._operator.shape, self._operator.dtype))

        def solve(centre: Array | None, target: Array) -> tuple[Array, Callable[[], Array]]:
            nonlocal u
            centre = 0 * u if centre is None else centre
            if exact:
                near = image_of(centre, len(self._operator.shape))
                u = planes_of(exact(near, target, penalty.weight))
            else:
                right = self.adjoint(target - self.forward(u)) + penalty.gradient(centre - u, False)
                u = u + self.solved(right, penalty, _WARM if u.any() else _COLD)
            return self.forward(u), lambda: u

        return solve


class IterativeLeastSquares:
    """The `LeastSquares` of an `IterativeOperator`."""

    def __init__(self, operator: IterativeOperator, observed: Array, valid: Array | None) -> None:
        self._operator, self._observed, self._planes = (
            operator,
            observed,
            _OnPlanes(operator, valid),
        )
        self._exact = operator.exact_prox if valid is None else None
        self._colour = len(operator.shape) == 3

    def smooth_solution(self, shares: tuple[float, ...]) -> Array:
        """The minimiser of ‖Ax − y‖² + share · ‖A‖² ‖∇x‖², for each of the `shares` in turn."""
        operator, norm = self._planes, self._operator.squared_norm()
        x = planes_of(np.ones(self._operator.shape, self._operator.dtype))
        seen = float(operator.adjoint(operator.forward(x)).sum(dtype=np.float64))
        total = float(operator.adjoint(self._observed).sum(dtype=np.float64))
        # The flat image that fits best, or mid grey if the operator is blind to flat images.
        x *= 0.5 if seen <= 1e-6 * norm * x.size else total / seen
        for share in shares:
            penalty = Penalty.of(0, share * norm, _START_CHROMA, self._colour)
            descent = operator.adjoint(self._observed - operator.forward(x))
            x = x + operator.solved(descent - penalty.gradient(x, False), penalty)
        return image_of(x, len(self._operator.shape))

    @lazy
    def _start(self) -> Array:
        return self.smooth_solution(START_SMOOTHNESS)

    def start(self) -> Array:
        return self._start

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        return self.prox(self._start, weight, smoothness, chroma)

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        if self._exact and Penalty.of(weight, smoothness, chroma, self._colour).diagonal:
            return self._exact(point, self._observed, float(weight))
        residual = self._observed - self._operator.forward(point)
        return point + self.correction(residual, weight, smoothness, chroma)

    def correction(self, residual: Array, weight: float, smoothness: float, chroma: float) -> Array:
        penalty = Penalty.of(weight, smoothness, chroma, self._colour)
        change = self._planes.solved(self._planes.adjoint(residual), penalty)
        return image_of(change, len(self._operator.shape))
