"""The data term ½‖Ax − y‖² for an operator that is known only by its forward and adjoint."""

import math
from typing import Any

import numpy as np

from ered_onnx._lazy import lazy
from ered_onnx._physics.conjugate import conjugate_gradients
from ered_onnx._types import Array
from ered_onnx.errors import InputError
from ered_onnx.operators import Operator

_POWER_STEPS = 30
_STEPS, _TOLERANCE = 100, 1e-3  # of conjugate gradients
# The start's smoothness, in units of ‖A‖². The first crosses wide holes in few steps, and the last
# keeps the detail. Colour differences are far smoother than brightness.
_START_SMOOTHNESS, _START_CHROMA = (0.3, 0.003), 20.0


class CheckedOperator:
    """A user's operator, dot-tested, whose results have the right shape and the working type."""

    def __init__(self, operator: Operator, observed: Array) -> None:
        self._operator, self._name = operator, type(operator).__name__
        if not all(callable(getattr(operator, name, None)) for name in ("forward", "adjoint")):
            raise InputError(f"an operator needs forward(x) and adjoint(y), unlike {self._name}")
        self._observed_shape, self.dtype = observed.shape, observed.real.dtype
        self.has_prox = callable(getattr(operator, "prox", None))
        #: That of x.
        self.shape: tuple[int, ...] = self._call("adjoint", None, observed).shape
        if len(self.shape) < 2 or self.shape[2:] not in ((), (3,)) or not math.prod(self.shape):
            raise InputError(f"{self._name}.adjoint must return H×W or H×W×3, not {self.shape}")
        self.reach = self._reach(getattr(operator, "reach", 0))
        self._dot_test(np.iscomplexobj(observed))

    def _reach(self, given: Any) -> tuple[int, int]:
        reach = np.asarray(given)
        whole = reach.dtype.kind in "iu" and reach.shape in ((), (2,))
        if not whole or (reach < 0).any() or (2 * reach >= self.shape[:2]).any():
            raise InputError(
                f"{self._name}.reach must be one or two whole numbers, from 0 to under half of "
                f"the image's sides, not {given!r}"
            )
        down, across = np.broadcast_to(reach, 2).tolist()
        return down, across

    def _call(self, method: str, shape: tuple[int, ...] | None, *arguments: Any) -> Array:
        # Copies both ways, since a method may work in place or return a buffer that it reuses.
        copies = (x.copy() if isinstance(x, np.ndarray) else x for x in arguments)
        try:
            result = np.array(getattr(self._operator, method)(*copies))
        except (ValueError, IndexError) as error:  # how NumPy says that shapes do not fit
            cause = " ".join(str(error).split())
            raise InputError(
                f"{self._name}.{method} fails on shape {arguments[0].shape}: {cause}"
            ) from error
        if result.dtype.kind not in "buifc" or not np.isfinite(result).all():
            raise InputError(f"{self._name}.{method} must return an array of finite numbers")
        if shape is not None and result.shape != shape:
            raise InputError(f"{self._name}.{method} must return shape {shape}, not {result.shape}")
        # An image is real, and for real images the adjoint is the real part of the complex one.
        if method == "forward" and np.iscomplexobj(result):
            return result
        return result.real.astype(self.dtype, copy=False)

    def forward(self, x: Array) -> Array:
        return self._call("forward", self._observed_shape, x)

    def adjoint(self, y: Array) -> Array:
        return self._call("adjoint", self.shape, y)

    def prox(self, point: Array, observed: Array, weight: float) -> Array:
        return self._call("prox", self.shape, point, observed, weight)

    def _dot_test(self, is_complex: bool) -> None:
        """⟨Ax, y⟩ = ⟨x, Aᵀy⟩. For random x and y, either side is about ‖Ax‖ in size."""
        rng = np.random.default_rng(0)
        for _ in range(3):  # one pair could agree by chance
            x = rng.standard_normal(self.shape).astype(self.dtype)
            y: Array = rng.standard_normal(self._observed_shape).astype(self.dtype)
            if is_complex:
                y = y + 1j * rng.standard_normal(y.shape).astype(self.dtype)
            moved, back = self.forward(x), self.adjoint(y)
            left, right = (
                float(np.vdot(a.astype(np.complex128), b).real) for a, b in ((moved, y), (x, back))
            )
            if not moved.any():
                raise InputError(f"{self._name}.forward returns only zeros")
            if abs(left - right) > 2e-3 * np.linalg.norm(moved.astype(np.complex128)):
                raise InputError(
                    f"{self._name}.adjoint is not the adjoint of a linear forward: for random x "
                    f"and y, <Ax, y> is {left:.5g} and <x, adjoint(y)> is {right:.5g}"
                )

    @lazy
    def _squared_norm(self) -> float:
        # Most operators pass a flat image best, so the iteration starts near one.
        x = 1 + np.random.default_rng(0).standard_normal(self.shape).astype(self.dtype)
        gain = float(np.linalg.norm(x))
        for _ in range(_POWER_STEPS):
            x = self.adjoint(self.forward(x / gain))
            gain, before = float(np.linalg.norm(x.astype(np.float64))), gain
            if abs(gain - before) < 1e-4 * gain:
                break
        return gain

    def squared_norm(self) -> float:
        """‖A‖², by power iteration."""
        return self._squared_norm


def _penalty(d: Array, weight: float, smoothness: float, chroma: float) -> Array:
    """Half the gradient of weight‖d‖² + smoothness‖∇d‖², `chroma` times that in colour."""
    if d.ndim == 3 and chroma != 1:
        d = chroma * d + (1 - chroma) / 3 * (d[..., :1] + d[..., 1:2] + d[..., 2:])
    result = weight * d
    if smoothness:
        for source, target in ((d, result), (d.swapaxes(0, 1), result.swapaxes(0, 1))):
            slope = smoothness * (source[1:] - source[:-1])
            target[1:] += slope
            target[:-1] -= slope
    return result


class GeneralData:
    def __init__(self, operator: CheckedOperator, observed: Array, valid: Array | None) -> None:
        self._operator, self._observed, self._valid = operator, observed, valid

    def _back(self, y: Array) -> Array:
        return self._operator.adjoint(y if self._valid is None else y * self._valid)

    @lazy
    def _start(self) -> Array:
        operator = self._operator
        x = np.ones(operator.shape, operator.dtype)
        seen = float(self._back(operator.forward(x)).sum(dtype=np.float64))
        # The flat image that fits best, or mid grey if the operator is blind to flat images.
        blind = seen <= 1e-6 * operator.squared_norm() * x.size
        x *= 0.5 if blind else float(self._back(self._observed).sum(dtype=np.float64)) / seen
        for share in _START_SMOOTHNESS:
            penalty = (0.0, share * operator.squared_norm(), _START_CHROMA)
            x = x + self._solve(-self.gradient(x) - _penalty(x, *penalty), penalty)
        return x

    def start(self) -> Array:
        """A smooth image that explains the observation."""
        return self._start

    def gradient(self, x: Array) -> Array:
        return self._back(self._operator.forward(x) - self._observed)

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        return self.prox(self._start, weight, smoothness, chroma)

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        if self._operator.has_prox and self._valid is None and (smoothness, chroma) == (0, 1):
            return self._operator.prox(point, self._observed, float(weight))
        penalty = (float(weight), float(smoothness), float(chroma))
        return point + self._solve(-self.gradient(point), penalty)

    def _solve(self, right: Array, penalty: tuple[float, float, float]) -> Array:
        norm = self._operator.squared_norm()  # divided out, so that no scaling of A overflows

        def apply(d: Array) -> Array:
            return (self._back(self._operator.forward(d)) + _penalty(d, *penalty)) / norm

        return conjugate_gradients(apply, right / norm, _STEPS, _TOLERANCE)
