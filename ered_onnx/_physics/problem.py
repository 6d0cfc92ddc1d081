"""A problem is an operator and a likelihood. Together they are the data term f of a solver."""

from dataclasses import dataclass

import numpy as np

from ered_onnx._physics.blur.operator import Blur, BlurData
from ered_onnx._physics.camera.exposure import Camera
from ered_onnx._physics.camera.highlights import HighlightData, camera_data
from ered_onnx._physics.camera.problem import CameraData
from ered_onnx._physics.general import CheckedOperator, GeneralData
from ered_onnx._physics.speckle import SpeckleData
from ered_onnx._types import Array
from ered_onnx.errors import InputError
from ered_onnx.operators import Operator


@dataclass(frozen=True)
class Gaussian:
    """f(x) = ½‖Ax − y‖², over the valid samples. The others hold a finite, smooth fill."""

    observed: Array
    #: H×W for a blur or the identity. For any other operator it broadcasts to `observed`.
    valid: Array | None = None


@dataclass(frozen=True)
class Gamma:
    """f(x) = L Σ (x + e^(y − x)), over the valid samples of the log intensity y."""

    observed_logs: Array
    looks: float
    valid: Array | None = None


class _NoisyData:
    """½‖x − y‖². Each pixel stands alone, so the step has no use for smoothness or chroma."""

    def __init__(self, observed: Array) -> None:
        self._observed = observed

    def start(self) -> Array:
        return self._observed

    def gradient(self, x: Array) -> Array:
        return x - self._observed

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        return self._observed

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        return point + (self._observed - point) / float(1 + weight)


class Problem:
    """What `ered` and `fast` solve. An `operator` of None is the identity."""

    def __init__(self, operator: Operator | None, likelihood: Gaussian | Gamma | Camera) -> None:
        self.operator, self.likelihood = operator, likelihood
        valid = likelihood.valid
        valid = None if valid is None or valid.all() else valid
        self._linear: Blur | CheckedOperator | None = None
        # Where each pixel has its own term, a hole is simply a pixel that the data leave alone.
        self._pointwise = valid if operator is None else None
        self._data: SpeckleData | _NoisyData | BlurData | GeneralData | CameraData | HighlightData
        if isinstance(likelihood, Gamma):
            if operator is not None:
                raise InputError("speckle cannot be combined with an operator")
            self._data = SpeckleData(likelihood.observed_logs, float(likelihood.looks))
        elif isinstance(likelihood, Camera):
            assert isinstance(operator, Blur)
            self._linear, self._data = operator, camera_data(operator, likelihood)
        elif operator is None:
            self._data = _NoisyData(likelihood.observed)
        elif isinstance(operator, Blur):
            self._linear = operator
            self._data = BlurData(operator, likelihood.observed, valid)
        else:
            self._linear = CheckedOperator(operator, likelihood.observed)
            self._data = GeneralData(self._linear, likelihood.observed, valid)

    def start(self) -> Array:
        """Where Algorithm 1 starts."""
        return self._data.start()

    def frame(self, x: Array) -> Array:
        """The part of x that is the result."""
        if isinstance(self._data, CameraData | HighlightData):
            x = self._data.finished(x)
        top, left = self._linear.reach if self._linear else (0, 0)
        return x[top : x.shape[0] - top, left : x.shape[1] - left]

    def squared_norm(self) -> float:
        """‖A‖²."""
        return self._linear.squared_norm() if self._linear else 1.0

    def gradient(self, x: Array) -> Array:
        return self._where_valid(self._data.gradient(x), 0)

    def first_guess(self, weight: float, smoothness: float, chroma: float) -> Array:
        """Where `fast` starts."""
        return self._data.first_guess(weight, smoothness, chroma)

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        """point + d, where d minimises 2 f(point + d) + weight‖d‖² + smoothness‖∇d‖².

        Both penalties count `chroma` times in the two colour differences.
        """
        return self._where_valid(self._data.prox(point, weight, smoothness, chroma), point)

    def _where_valid(self, values: Array, otherwise: Array | float) -> Array:
        if self._pointwise is None:
            return values
        valid = self._pointwise
        return np.where(valid if valid.ndim == values.ndim else valid[..., None], values, otherwise)
