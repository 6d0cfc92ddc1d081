"""What a problem asks of its operator A: products, and the linear solves that A does best."""

from collections.abc import Callable
from typing import Protocol, Self

import numpy as np

from ered_onnx._arrays import Tensor
from ered_onnx._physics.penalty import Penalty
from ered_onnx._physics.samples import Samples
from ered_onnx._types import Array

#: From a centre c, or None for 0, and a target t to the u that minimises
#: ‖Au − t‖² + (u − c)ᵀP(u − c). It returns Au, and a function that gives u where that is needed.
Solve = Callable[[Array | None, Array], tuple[Array, Callable[[], Array]]]


def planes_of(image: Array) -> Array:
    """An H×W or H×W×C image as C×H×W, without a copy."""
    return np.moveaxis(np.atleast_3d(image), 2, 0)


def image_of(planes: Array, ndim: int) -> Array:
    """The inverse of `planes_of`, for an image with `ndim` axes."""
    return planes[0] if ndim == 2 else np.moveaxis(planes, 0, 2)


class ProximalData(Protocol):
    """The data steps of the `fast` method, for a data term f and the numbers of a `Penalty`."""

    def first_guess(self, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor:
        """The step that has no estimate to start from: a Tikhonov solution."""

    def prox(self, point: Tensor, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor:
        """point + d, where d minimises 2 f(point + d) + dᵀPd."""


class LeastSquares(ProximalData, Protocol):
    """Those for f(x) = ½‖Ax − y‖², on H×W[×3] images."""

    def start(self) -> Array:
        """A smooth image that resembles the observation."""

    def correction(self, residual: Array, weight: float, smoothness: float, chroma: float) -> Array:
        """The d that minimises ‖Ad − residual‖² + dᵀPd."""


class Padded(Protocol):
    """A on C×H×W planes, of the size at which its solves are cheapest. ADMM works on these."""

    #: Whether ∇ in a penalty wraps around the planes' borders.
    periodic: bool

    def latent(self, x: Array) -> Array:
        """The planes of an image x."""

    def image(self, planes: Array, ndim: int) -> Array:
        """The inverse of `latent`."""

    def measured(self, y: Array, mode: str = "edge") -> Array:
        """An array of the observation's shape as `forward` lays it out, by `numpy.pad`'s mode."""

    def samples(self, samples: Samples) -> Samples:
        """Lay samples out as `measured` does, with the padding as holes."""

    def forward(self, planes: Array) -> Array: ...

    def adjoint(self, measured: Array) -> Array: ...

    def solver(self, penalty: Penalty) -> Solve: ...

    def channels(self, count: int) -> list[tuple[Self, slice]]:
        """The operator of each of `count` channels with its slice, or itself if it mixes them."""


class Linear(Protocol):
    """A, on H×W[×3] images."""

    #: The margin of x, down and across, that lies outside the result.
    reach: tuple[int, int]
    #: Whether its solves can weigh the colour differences apart from the brightness.
    takes_chroma: bool

    def forward(self, x: Array) -> Array: ...

    def adjoint(self, y: Array) -> Array: ...

    def squared_norm(self) -> float:
        """‖A‖²."""

    def least_squares(self, observed: Array, valid: Array | None = None) -> LeastSquares:
        """Pose the least-squares fit of A x to an observation.

        `valid` broadcasts to `observed`, and marks the samples that count.
        """

    @property
    def padded(self) -> Padded: ...
