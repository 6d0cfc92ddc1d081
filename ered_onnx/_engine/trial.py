"""The trial call, in which a device must give the CPU's result before it is used."""

from collections.abc import Mapping

import numpy as np

from ered_onnx._engine.contract import ModelInfo
from ered_onnx._engine.failures import DeviceMemoryError, WrongResultError
from ered_onnx._engine.session import Session
from ered_onnx._types import Array
from ered_onnx.errors import DeviceError, ModelError

#: Unequal and odd, so that a graph's padding and cropping are tried too.
SIDES = (61, 67)


def scene(info: ModelInfo, height: int, width: int) -> tuple[Array, float]:
    """Noisy waves, as C×H×W planes, and their σ, which is one that the model knows."""
    sigma = min(max(20, info.sigma_min), info.sigma_max) / 255
    waves = 0.5 + 0.3 * np.sin(np.add.outer(np.arange(height) / 9, np.arange(width) / 14))
    noise = np.random.default_rng(0).normal(0, sigma, (info.channels, height, width))
    return (waves + noise).astype(np.float32), sigma


def tolerance(info: ModelInfo) -> float:
    """The most that any sample may differ from the CPU's, with white at 1.

    Rounding every convolution to ten bits, as TF32 does, moves the shipped models by under 1e-3.
    """
    return (5 if info.precision == "fp16" else 1) / 255


class Trial:
    """One call of a graph as the CPU answered it, for a device's sessions to repeat."""

    def __init__(self, feeds: Mapping[str, Array], cpu: Session, info: ModelInfo) -> None:
        self._feeds, self.expected = feeds, cpu.run(feeds)
        # Another tool's model may have its white at 255.
        self._white = max(1.0, *(float(np.ptp(array)) for array in feeds.values()))
        self._tolerance = tolerance(info)

    def check(self, session: Session, device: str) -> None:
        """Make the call on a device, and raise a DeviceError unless it gives the same result."""
        try:
            result = session.run(self._feeds).astype(np.float64)
        except ModelError as error:
            raise DeviceError(f"cannot use {device}: {error}") from error
        except DeviceMemoryError as error:
            if session.has_profiles:  # which a smaller tile makes smaller
                raise
            raise DeviceError(f"cannot use {device}: {error.cause}") from error
        same_shape = result.shape == self.expected.shape
        difference = abs(result - self.expected).max() / self._white if same_shape else np.inf
        if not difference <= self._tolerance:
            raise WrongResultError(
                f"cannot use {device}: it gives wrong results: a trial call was {difference:.1e} "
                f"from the CPU's, and {self._tolerance:.1e} is allowed"
            )
