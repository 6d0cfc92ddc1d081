"""The random transformations G of ERED, each with its transposed Jacobian Jᵀ.

Images are H×W or H×W×C. To add a transformation, subclass `Transform` and pass an instance as
the `transform` setting.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ered_onnx._types import Array
from ered_onnx.errors import InputError

__all__ = [
    "Flip",
    "Identity",
    "Mixture",
    "Noise",
    "Rotation",
    "SubpixelRotation",
    "Transform",
    "Translation",
    "named",
]


class Transform(ABC):
    """A family of transformations. `g`, which picks one of them, is whatever `draw` returns."""

    #: Every `g` of a finite group, which allows exact means. Empty for other families.
    elements: Sequence[Any] = ()
    #: Whether `adjoint` undoes `apply`, as the `fast` method needs.
    isometry: bool = True

    def draw(self, shape: tuple[int, ...], sigma: float, rng: np.random.Generator) -> Any:
        """A random `g` for an image of this shape, to be denoised at `sigma`."""
        if not self.elements:
            raise NotImplementedError(f"{type(self).__name__} must define `elements` or `draw`")
        return self.elements[int(rng.integers(len(self.elements)))]

    @abstractmethod
    def apply(self, x: Array, g: Any) -> Array:
        """G(x)."""

    @abstractmethod
    def adjoint(self, y: Array, g: Any) -> Array:
        """Jᵀ y."""


class Identity(Transform):
    """No transformation, which makes ERED plain RED."""

    elements = (None,)

    def apply(self, x: Array, g: None) -> Array:
        return x

    def adjoint(self, y: Array, g: None) -> Array:
        return y


class Flip(Transform):
    """Each axis is flipped with probability ½. `g` lists the flipped axes."""

    elements = ((), (0,), (1,), (0, 1))

    def apply(self, x: Array, g: tuple[int, ...]) -> Array:
        return np.flip(x, g)

    def adjoint(self, y: Array, g: tuple[int, ...]) -> Array:
        return np.flip(y, g)


class Rotation(Transform):
    """`g` quarter turns."""

    elements = (0, 1, 2, 3)

    def apply(self, x: Array, g: int) -> Array:
        return np.rot90(x, g)

    def adjoint(self, y: Array, g: int) -> Array:
        return np.rot90(y, -g)


class Translation(Transform):
    """A circular shift by `g`, uniform over the image."""

    def draw(self, shape: tuple[int, ...], sigma: float, rng: np.random.Generator) -> Array:
        return rng.integers(shape[:2])

    def apply(self, x: Array, g: Array) -> Array:
        return np.roll(x, g, (0, 1))

    def adjoint(self, y: Array, g: Array) -> Array:
        return np.roll(y, -g, (0, 1))


def _shear(x: Array, slope: float, axis: int) -> Array:
    """Shift each line along `axis`, circularly, by `slope` times its distance from the middle."""
    lines = np.moveaxis(x, (1 - axis, axis), (-2, -1))
    count, length = lines.shape[-2:]
    shifts = slope * (np.arange(count) - (count - 1) / 2)
    phases = np.exp(-2j * np.pi * np.outer(shifts, np.fft.rfftfreq(length)))
    if length % 2 == 0:
        # The Nyquist bin must stay real. Its cosine would lose energy; its sign keeps it all.
        phases[:, -1] = np.where(phases[:, -1].real < 0, -1, 1)
    spectrum = np.fft.rfft(lines)
    spectrum *= phases
    return np.moveaxis(np.fft.irfft(spectrum, length), (-2, -1), (1 - axis, axis))


class SubpixelRotation(Transform):
    """A turn by any angle `g`: a half turn if need be, then three Fourier shears."""

    def draw(self, shape: tuple[int, ...], sigma: float, rng: np.random.Generator) -> float:
        return rng.uniform(-math.pi, math.pi)

    @staticmethod
    def _split(angle: float) -> tuple[int, float]:
        halves = round(angle / math.pi)
        return 2 * halves, angle - halves * math.pi

    @staticmethod
    def _turn(x: Array, angle: float) -> Array:
        # The shears read the same in both orders, so the opposite angle gives the transpose.
        outer = math.tan(angle / 2)
        return _shear(_shear(_shear(x, outer, 1), -math.sin(angle), 0), outer, 1)

    def apply(self, x: Array, g: float) -> Array:
        quarters, rest = self._split(g)
        return self._turn(np.rot90(x, quarters), rest)

    def adjoint(self, y: Array, g: float) -> Array:
        quarters, rest = self._split(g)
        return np.rot90(self._turn(y, -rest), quarters)


class Noise(Transform):
    """x + σz with z standard normal, which makes ERED into SNORE. Its Jacobian is the identity."""

    isometry = False

    def draw(self, shape: tuple[int, ...], sigma: float, rng: np.random.Generator) -> Array:
        return float(sigma) * rng.standard_normal(shape, np.float32)

    def apply(self, x: Array, g: Array) -> Array:
        return x + g

    def adjoint(self, y: Array, g: Array) -> Array:
        return y


class Mixture(Transform):
    """One of several families, chosen afresh at each draw."""

    def __init__(self, *families: Transform) -> None:
        self.families = families
        self.isometry = all(family.isometry for family in families)

    def draw(
        self, shape: tuple[int, ...], sigma: float, rng: np.random.Generator
    ) -> tuple[Transform, Any]:
        family = self.families[int(rng.integers(len(self.families)))]
        return family, family.draw(shape, sigma, rng)

    def apply(self, x: Array, g: tuple[Transform, Any]) -> Array:
        return g[0].apply(x, g[1])

    def adjoint(self, y: Array, g: tuple[Transform, Any]) -> Array:
        return g[0].adjoint(y, g[1])


_PAPER = {
    "flip": Flip(),
    "rotation": Rotation(),
    "translation": Translation(),
    "subpixel-rotation": SubpixelRotation(),
    "noise": Noise(),
}
_NAMED: dict[str, Transform] = {"none": Identity(), **_PAPER, "all": Mixture(*_PAPER.values())}


def named(name: str | Transform) -> Transform:
    """The transformation that the command line calls `name`. An instance is returned as it is."""
    if isinstance(name, Transform):
        return name
    if not isinstance(name, str) or name not in _NAMED:
        raise InputError(f"unknown transform {name!r}: use one of {', '.join(_NAMED)}")
    return _NAMED[name]
