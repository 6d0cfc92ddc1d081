"""Algorithm 1 of Renaud, Leclaire and Papadakis. RED and SNORE are two choices of its G."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ered_onnx._types import Array, Denoise
from ered_onnx.transforms import Transform

_LEVELS, _SETTLING = 16, 0.2  # annealing: its number of levels, and the share of steps after them


class SmoothData(Protocol):
    def start(self) -> Array: ...

    def gradient(self, x: Array) -> Array: ...

    def project(self, x: Array) -> Array:
        """Return the nearest image that is allowed, which is usually x itself."""


@dataclass(frozen=True)
class Move:
    step: float  # δ
    weight: float  # λ, with the printed formula's 1/σ² absorbed
    sigma: float


def ered(
    data: SmoothData,
    denoise: Denoise,
    transform: Transform,
    moves: Iterable[Move],
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield each x ← x − δ ∇f(x) − δ λ Jᵀ(G(x) − D_σ(G(x))), with G drawn afresh."""
    x = data.start()
    for move in moves:
        g = transform.draw(x.shape, move.sigma, rng)
        moved = transform.apply(x, g)
        prior = transform.adjoint(moved - denoise(moved, move.sigma), g)
        x = data.project(x - move.step * (data.gradient(x) + move.weight * prior))
        yield x


def plan_moves(
    count: int,
    step: float,
    decay: float,
    weights: tuple[float, float],
    sigmas: tuple[float, float],
) -> Iterator[Move]:
    """Plan steps of δ / k^decay, with λ and σ going from first to last value in even levels."""
    annealed = count * (1 - _SETTLING)
    for k in range(count):
        share = min(int(k / annealed * _LEVELS) / (_LEVELS - 1), 1) if k < count - 1 else 1
        weight, sigma = (first + share * (last - first) for first, last in (weights, sigmas))
        yield Move(step / (k + 1) ** decay, weight, sigma)
