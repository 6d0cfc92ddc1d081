"""The data step for any likelihood and any operator, by over-relaxed ADMM.

It minimises Σ ℓ(Au, y) + ½(x − point)ᵀP(x − point), where u = g⁻¹(x) is the light of the image x.
Splitting off z = Au leaves the likelihood's prox for each sample, and the operator's linear solve
for u. Where there is a curve g or a lower bound on x, a second split gives each pixel of x a
formula too. The loop is in Douglas and Rachford's form: it keeps each split variable minus its
scaled multiplier. It is written against `Arrays`, so bundles run it too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ered_onnx._arrays import NUMPY, Arrays, Tensor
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
    """The curve and the bound on each pixel of x, which ADMM's second split handles."""

    #: From x to its light g⁻¹(x) and the derivative of that.
    tangent: Callable[[Tensor], tuple[Tensor, Tensor]]
    #: Whether g is the identity.
    linear: bool
    #: The lower bound on x: a number, or planes.
    lowest: Array | float


class State(NamedTuple):
    """Where ADMM starts or has ended: the planes of x, z = Au, and z's Lagrange multiplier."""

    x: Tensor
    z: Tensor
    multiplier: Tensor


@dataclass(frozen=True)
class Effort:
    """How long ADMM runs, and with which step sizes."""

    iterations: int
    #: ADMM's ρ for z = Au. A low one lets clipped and unobserved samples move quickly.
    rho_data: float
    #: Its ρ for u = g⁻¹(x), as a multiple of the penalty's weight.
    rho_image: float = 3.0
    #: It stops early once the root mean square change of z is below this.
    tolerance: float = 0.0
    #: The slope of g⁻¹ counts as at least this, or a pixel near black would be slow to leave it.
    least_slope: float = 1e-6
    #: The factor on both ρ.
    factor: Tensor = 1.0

    def for_slope(self, xp: Arrays, log_slope: Tensor) -> "Effort":
        """Return this effort for an image in which the logarithm of g⁻¹'s slope has this mean."""
        return replace(self, factor=xp.exp(-2 * _RHO_EXPONENT * log_slope))


#: The efforts of `fast` behind a blur: in its first data step, which starts far off and is the
#: worst conditioned, and in the later ones. The first pair has no curve or bound, only clipping.
CLIPPED_EFFORTS = Effort(14, 0.015, 1), Effort(5, 0.2, 1)
PIXELWISE_EFFORTS = Effort(14, 0.05, 5), Effort(7, 0.25, 3)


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
        effort = _for_image(effort, pixels, point)
        return admm(NUMPY, operator, samples, pixels, point, penalty, start, effort)

    result = State(*map(np.empty_like, start))

    def alone(channel: tuple[Padded, slice]) -> None:
        def cut(planes: Array) -> Array:
            return planes[channel[1]] if len(planes) > 1 else planes

        lowest = cut(np.atleast_3d(pixels.lowest).astype(point.dtype, copy=False))
        own, near = pixels._replace(lowest=lowest), cut(point)
        arguments = (own, near, penalty, State(*map(cut, start)), _for_image(effort, own, near))
        ended = admm(NUMPY, channel[0], samples.rearranged(cut), *arguments)
        for whole, part in zip(result, ended, strict=True):
            whole[channel[1]] = part

    side_by_side(alone, parts) if point[0].size >= _THREADED_FROM else list(map(alone, parts))
    return result


def _for_image(effort: Effort, pixels: Pixels | None, planes: Array) -> Effort:
    """Adapt an effort to the curve's slopes in these planes."""
    if pixels is None:
        return effort
    slopes = np.maximum(pixels.tangent(planes[:, ::4, ::4])[1], effort.least_slope)
    effort = effort.for_slope(NUMPY, np.log(slopes).mean())
    return replace(effort, factor=float(effort.factor))


def admm(
    xp: Arrays,
    operator: Padded,
    samples: Samples,
    pixels: Pixels | None,
    point: Tensor,
    penalty: Penalty,
    start: State,
    effort: Effort,
) -> State:
    """Run ADMM from `start`, on C×H×W planes. A graph needs `pixels`, and no tolerance."""
    rho = effort.rho_data * effort.factor
    prox, z_state = samples.prox(rho, xp), start.z - start.multiplier / rho
    if pixels is None:
        # u is x, so the solve takes the penalty itself, and finds the change from the point.
        solve, blurred_point = operator.solver(penalty.scaled(1 / rho)), operator.forward(point)
        pixel_state: tuple[Tensor, ...] = ()
    else:
        rho_image = effort.rho_image * effort.factor * penalty.weight
        solve = operator.solver(Penalty(rho_image / rho))
        u_state = pixels.tangent(start.x)[0] + operator.adjoint(start.multiplier) / rho_image
        pixel_state = (start.x, u_state)
    change: Callable[[], Tensor]
    moved: Tensor = None

    def iteration(
        _: Tensor, blurred: Tensor, z_state: Tensor, *pixel_state: Tensor
    ) -> list[Tensor]:
        nonlocal change, moved
        z = prox(z_state)
        if pixels is None:
            blurred, change = solve(None, 2 * z - z_state - blurred_point)
            blurred = blurred + blurred_point
        else:
            x, u_state = pixel_state
            light, slope = pixels.tangent(x)
            blurred, u = solve(2 * light - u_state, 2 * z - z_state)
            u_state += _RELAXATION * (u() - light)
            for step in range(1 if penalty.diagonal else _COUPLED_STEPS):
                light, slope = pixels.tangent(x) if step else (light, slope)
                # A Gauss-Newton step on ½(x − point)ᵀP(x − point) + ρ/2 (g⁻¹(x) − u_state)².
                slope = xp.maximum(slope, effort.least_slope)
                gain = rho_image * slope
                move = penalty.gradient(point - x, operator.periodic) + gain * (u_state - light)
                move /= penalty.largest_eigenvalue + gain * slope
                if not pixels.linear:
                    longest = _LONGEST_STEP * xp.maximum(x, 1)
                    move = xp.minimum(xp.maximum(move, -longest), longest)
                x = xp.maximum(x + move, pixels.lowest)
            pixel_state = (x, u_state)
        moved = blurred - z
        z_state += _RELAXATION * moved
        return [blurred, z_state, *pixel_state]

    state = [start.z, z_state, *pixel_state]
    if effort.tolerance:
        for turn in range(effort.iterations):
            state = iteration(turn, *state)
            if turn > 1 and np.mean(abs(moved) ** 2) < effort.tolerance**2:
                break
    else:
        state = xp.loop(effort.iterations, iteration, *state)
    blurred, z_state = state[:2]
    x = point + change() if pixels is None else state[2]
    return State(x, blurred, rho * (prox(z_state) - z_state))


def until_converged(penalty: Penalty, squared_norm: float, tolerance: float, most: int) -> Effort:
    """Choose an effort that runs to a tolerance, for a likelihood whose curvature is about 1."""
    relative = (penalty.weight + penalty.smoothness) / squared_norm
    rho = float(np.clip(relative**0.5, 0.03, 1))
    return Effort(most, rho, tolerance=tolerance * squared_norm**0.5)
