"""Tone curves g, which take linear light to stored values. Both have white at 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ered_onnx._arrays import Tensor
from ered_onnx._physics.filters import raised

# A pure power is infinitely steep at black, so it is given a straight foot of this slope.
_STEEPEST = 32.0


def _power(base: Tensor, exponent: float) -> Tensor:
    return raised(base, exponent) if isinstance(base, np.ndarray) else base**exponent


@dataclass(frozen=True)
class ToneCurve:
    """g⁻¹(v) = ((v + offset) / (1 + offset))^gamma above `knee`, and v / `foot` below it.

    `xp` is NumPy, or a bundle's `GraphArrays`.
    """

    name: str
    gamma: float = 1.0
    offset: float = 0.0
    knee: float = 0.0
    foot: float = 1.0

    @property
    def linear(self) -> bool:
        return self.gamma == 1

    def encode(self, light: Tensor, xp: Any = np) -> Tensor:
        """Turn light into stored values, by g."""
        if self.linear:
            return light
        knee = self.knee / self.foot
        curved = (1 + self.offset) * _power(xp.maximum(light, knee), 1 / self.gamma) - self.offset
        return xp.where(light > knee, curved, light * self.foot)

    def decode(self, stored: Tensor, xp: Any = np) -> Tensor:
        """Turn stored values into light, by g⁻¹."""
        return self.tangent(stored, xp)[0]

    def slope(self, stored: float) -> float:
        """The derivative of g⁻¹ at one value."""
        return float(self.tangent(np.array([stored]))[1][0])

    def tangent(self, stored: Tensor, xp: Any = np) -> tuple[Tensor, Tensor]:
        """Return g⁻¹ and its derivative, which share their one costly power."""
        if self.linear:
            return stored, np.ones_like(stored)
        base = xp.maximum(stored, max(self.knee, 1e-12))
        base += self.offset
        base /= 1 + self.offset
        slope = _power(base, self.gamma - 1)
        base *= slope
        slope *= self.gamma / (1 + self.offset)
        if not isinstance(stored, np.ndarray) or stored.min(initial=1) <= self.knee:
            base += xp.minimum(stored - self.knee, 0) / self.foot
            slope = xp.where(stored > self.knee, slope, 1 / self.foot)
        return base, slope


NONE = ToneCurve("none")
SRGB = ToneCurve("srgb", 2.4, 0.055, 0.04045, 12.92)


def named(curve: str | float) -> ToneCurve:
    """The curve for "none", "srgb" or a gamma."""
    if isinstance(curve, str):
        return {NONE.name: NONE, SRGB.name: SRGB}[curve]
    if curve == 1:
        return NONE
    return ToneCurve(f"{curve:g}", curve, 0.0, _STEEPEST ** (-1 / (curve - 1)), _STEEPEST)
