"""A user's operator and likelihood, checked before they are trusted."""

import math
from functools import partial
from typing import Any

import numpy as np

from ered_onnx._physics.iterative import IterativeOperator
from ered_onnx._types import Array
from ered_onnx.errors import InputError
from ered_onnx.likelihoods import Likelihood
from ered_onnx.operators import Operator


class CheckedOperator(IterativeOperator):
    """A user's operator, dot-tested, whose results have the right shape and the working type."""

    def __init__(self, operator: Operator, observed: Array) -> None:
        self._operator, self._name = operator, type(operator).__name__
        if not all(callable(getattr(operator, name, None)) for name in ("forward", "adjoint")):
            raise InputError(f"an operator needs forward(x) and adjoint(y), unlike {self._name}")
        self._observed_shape, self.dtype = observed.shape, observed.real.dtype
        super().__init__(self._call("adjoint", None, observed).shape, self.dtype)
        if callable(getattr(operator, "prox", None)):
            self.exact_prox = partial(self._call, "prox", self.shape)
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

    def _dot_test(self, is_complex: bool) -> None:
        """Check that ⟨Ax, y⟩ = ⟨x, Aᵀy⟩. For random x and y, either side is about ‖Ax‖ in size."""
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


def check_likelihood(likelihood: Likelihood, observed: Array) -> None:
    """Refuse one whose formulas disagree with each other, on some of the `observed` values."""
    name, y = type(likelihood).__name__, observed.ravel()[:: observed.size // 256 + 1]
    y = y[np.isfinite(y)].astype(np.result_type(y, np.float64))
    try:
        with np.errstate(all="ignore"):
            deviation = np.median(np.asarray(likelihood.curvature(y)) ** -0.5)
            point, weight, step = y + 3 * deviation, deviation**-2, 1e-4 * deviation
            z = np.asarray(likelihood.prox(point.copy(), y.copy(), weight))
            gradient = np.real(likelihood.gradient(point, y))
            slope = (likelihood.value(point + step, y) - likelihood.value(point - step, y)) / 2
            low, middle, high = (
                likelihood.value(near, y) + weight / 2 * abs(near - point) ** 2
                for near in (z - 100 * step, z, z + 100 * step)
            )
    except (TypeError, ValueError, IndexError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the likelihood {name} fails on arrays of samples: {cause}") from error
    if not np.median(abs(slope / step - gradient)) <= 0.01 * np.median(abs(gradient)):
        raise InputError(f"{name}.gradient is not the derivative of {name}.value")
    if z.shape != y.shape or np.mean(middle <= np.minimum(low, high)) < 0.5:
        raise InputError(f"{name}.prox does not minimise value + weight/2 · (z − point)²")
