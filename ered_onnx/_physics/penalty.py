"""The quadratic penalty that keeps a data step near the denoiser's estimate."""

from dataclasses import dataclass

import numpy as np

from ered_onnx._arrays import Arrays, Tensor
from ered_onnx._types import Array


@dataclass(frozen=True)
class Penalty:
    """dᵀPd = `weight`‖d‖² + `smoothness`‖∇d‖², for a change d of C×H×W planes."""

    weight: Tensor
    smoothness: Tensor = 0.0
    #: The factor on both terms in the two colour differences. None treats all channels alike.
    chroma: Tensor | None = None

    @classmethod
    def of(cls, weight: float, smoothness: float, chroma: float, colour: bool) -> "Penalty":
        """Make a penalty from a stage's numbers, as Python's floats, which widen no array."""
        factor = float(chroma) if colour and chroma != 1 else None
        return cls(float(weight), float(smoothness), factor)

    @property
    def diagonal(self) -> bool:
        """Whether each value of d has a term of its own."""
        return not self.smoothness and self.chroma is None

    @property
    def largest_eigenvalue(self) -> Tensor:
        return (self.weight + 8 * self.smoothness) * max(self.chroma or 1, 1)

    def as_weight(self, share: float) -> "Penalty":
        """Return a diagonal penalty, with `share` times the smoothness added to its weight."""
        return Penalty(self.weight + share * self.smoothness)

    def scaled(self, factor: float) -> "Penalty":
        return Penalty(self.weight * factor, self.smoothness * factor, self.chroma)

    def by_channel(self, xp: Arrays, planes: Tensor) -> Tensor:
        """Repeat the second of two planes, for brightness and for colour, to make three."""
        return planes if self.chroma is None else xp.concat([planes, planes[1:]], 0)

    def gradient(self, d: Array, periodic: bool) -> Array:
        """Return Pd, half the penalty's gradient. With `periodic`, ∇ wraps around the borders."""
        if self.chroma is not None:
            d = self.chroma * d + (1 - self.chroma) * d.mean(0)
        result = self.weight * d
        for axis in (1, 2) if self.smoothness else ():
            steps = self.smoothness * (np.roll(d, -1, axis) - d)
            steps.swapaxes(0, axis)[-1] *= periodic
            result += np.roll(steps, 1, axis) - steps
        return result
