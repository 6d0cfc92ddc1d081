"""The data step for any likelihood and any operator, by over-relaxed ADMM.

It minimises Σ ℓ(Au, y) + ½(x − point)ᵀP(x − point), where u = g⁻¹(x) is the light of the image x.
Splitting off z = Au leaves the likelihood's prox for each sample, and the operator's linear solve
for u. Where there is a curve g or a lower bound on x, a second split gives each pixel of x a
formula too. The loop is in Douglas and Rachford's form: it keeps each split variable minus its
scaled multiplier.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ered_onnx._cores import side_by_side
from ered_onnx._physics.linear import Padded
from ered_onnx._physics.penalty import Penalty
from ered_onnx._physics.samples import Samples
from ered_onnx._types import Array

_RELAXATION = 1.9
# A flat curve makes every weight larger, as seen from the light, and ρ follows to this power.
_RHO_EXPONENT = 0.6
_LONGEST_STEP = 0.3  # of Newton's method in x, as a share of white or of x if that is more
_COUPLED_STEPS = 12  # of that method, where the penalty ties a pixel to others
_THREADED_FROM = 40_000  # pixels


class Curve(Protocol):
    """An increasing map g from light to the values of x."""

    @property
    def linear(self) -> bool: ...

    def encode(self, light: Array, /) -> Array: ...

    def decode(self, x: Array, /) -> Array: ...

    def tangent(self, x: Array, /) -> tuple[Array, Array]:
        """g⁻¹(x) and its derivative."""


class Pixels(NamedTuple):
    """What the second split handles."""

    curve: Curve
    #: The lower bound on x: a number, or planes.
    lowest: Array | float


class State(NamedTuple):
    """Where ADMM starts or has ended: the planes of x, z = Au, and z's Lagrange multiplier."""

    x: Array
    z: Array
    multiplier: Array


@dataclass(frozen=True)
class Effort:
    iterations: int
    #: ADMM's ρ for z = Au. A low one lets clipped and unobserved samples move quickly.
    rho_data: float
    #: Its ρ for u = g⁻¹(x), as a multiple of the penalty's weight.
    rho_image: float = 3.0
    #: It stops early once the root mean square change of z is below this.
    tolerance: float = 0.0
    #: The slope of g⁻¹ counts as at least this, or a pixel near black would be slow to leave it.
    least_slope: float = 1e-6


def split(
    operator: Padded,
    samples: Samples,
    pixels: Pixels | None,
    point: Array,
    penalty: Penalty,
    start: State,
    effort: Effort,
) -> State:
    """Run ADMM from `start`. Channels that nothing ties together are solved side by side."""
    parts = operator.channels(len(point))
    if pixels is None or penalty.chroma is not None or len(parts) == 1:
        return _admm(operator, samples, pixels, point, penalty, start, effort)

    result = State(*map(np.empty_like, start))

    def alone(channel: tuple[Padded, slice]) -> None:
        def cut(planes: Array) -> Array:
            return planes[channel[1]] if len(planes) > 1 else planes

        own = Pixels(
            pixels.curve, cut(np.atleast_3d(pixels.lowest).astype(point.dtype, copy=False))
        )
        arguments = (own, cut(point), penalty, State(*map(cut, start)), effort)
        ended = _admm(channel[0], samples.rearranged(cut), *arguments)
        for whole, part in zip(result, ended, strict=True):
            whole[channel[1]] = part

    side_by_side(alone, parts) if point[0].size >= _THREADED_FROM else list(map(alone, parts))
    return result


def _admm(
    operator: Padded,
    samples: Samples,
    pixels: Pixels | None,
    point: Array,
    penalty: Penalty,
    start: State,
    effort: Effort,
) -> State:
    x, rho = start.x, effort.rho_data
    if pixels is None:
        # u is x, so the solve takes the penalty itself, and finds the change from the point.
        solve, blurred_point = operator.solver(penalty.scaled(1 / rho)), operator.forward(point)
    else:
        usual_slope = np.maximum(pixels.curve.tangent(point[:, ::4, ::4])[1], effort.least_slope)
        factor = float(np.exp(-2 * _RHO_EXPONENT * np.log(usual_slope).mean()))
        rho, rho_image = rho * factor, effort.rho_image * factor * penalty.weight
        solve = operator.solver(Penalty(rho_image / rho))
        light, slope = pixels.curve.tangent(x)
        u_state = light + operator.adjoint(start.multiplier) / rho_image
    prox, z_state = samples.prox(rho), start.z - start.multiplier / rho
    for iteration in range(effort.iterations):
        z = prox(z_state)
        reflected = 2 * z - z_state
        if pixels is None:
            blurred, u = solve(None, reflected - blurred_point)
            blurred = blurred + blurred_point
        else:
            light, slope = pixels.curve.tangent(x) if iteration else (light, slope)
            blurred, u = solve(2 * light - u_state, reflected)
            u_state += _RELAXATION * (u() - light)
            for step in range(1 if penalty.diagonal else _COUPLED_STEPS):
                light, slope = pixels.curve.tangent(x) if step else (light, slope)
                # A Gauss-Newton step on ½(x − point)ᵀP(x − point) + ρ/2 (g⁻¹(x) − u_state)².
                slope = np.maximum(slope, effort.least_slope)
                gain = rho_image * slope
                move = penalty.gradient(point - x, operator.periodic) + gain * (u_state - light)
                move /= penalty.largest_eigenvalue + gain * slope
                if not pixels.curve.linear:
                    longest = _LONGEST_STEP * np.maximum(x, 1)
                    np.minimum(np.maximum(move, -longest, out=move), longest, out=move)
                x = np.maximum(x + move, pixels.lowest)
        z = blurred - z
        z_state += _RELAXATION * z
        if effort.tolerance and iteration > 1 and np.mean(abs(z) ** 2) < effort.tolerance**2:
            break
    return State(point + u() if pixels is None else x, blurred, rho * (prox(z_state) - z_state))


def until_converged(penalty: Penalty, squared_norm: float, tolerance: float, most: int) -> Effort:
    """An effort for a likelihood whose curvature is about 1, where none has been tuned."""
    relative = (penalty.weight + penalty.smoothness) / squared_norm
    rho = float(np.clip(relative**0.5, 0.03, 1))
    return Effort(most, rho, tolerance=tolerance * squared_norm**0.5)
