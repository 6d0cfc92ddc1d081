"""The data steps of `fast` that need ADMM: where each starts, and how long it runs."""

from collections.abc import Sequence

import numpy as np

from ered_onnx._physics.data_term import DataTerm
from ered_onnx._physics.filters import smoothed
from ered_onnx._physics.penalty import Penalty
from ered_onnx._physics.splitting import State, until_converged
from ered_onnx._types import Array

_GOOD_ENOUGH = (1e-4, 40)  # ADMM's tolerance, and its most iterations
FITTED = 0.05  # the weight of a prox that all but fits the trusted samples
# With a formula for each pixel, this many times the smoothness is added to the weight in its place:
# in the first step of `fast`, and in the later ones.
SMOOTHNESS_AS_WEIGHT = (6, 1.5)
INITIAL_PENALTY = 4  # times the first step's, for the solution from which ADMM starts


class Steps:
    """The data steps of one run of `fast`. Each is `DataTerm.prox` in a few iterations of ADMM.

    `first_guess` comes first, and each `prox` goes on from the step before it. A smoothness or a
    chroma that would be slow to honour is left out, or replaced by a larger weight.
    """

    def __init__(self, problem: DataTerm) -> None:
        self._problem, self._padded = problem, problem.operator.padded
        self._state: State | None = None
        self._ndim = 0  # of x

    def initial(self, weight: float, smoothness: float, chroma: float) -> Array:
        """A smooth least-squares solution."""
        more = INITIAL_PENALTY
        fit = self._problem.least_squares().first_guess(more * weight, more * smoothness, chroma)
        return self._problem.encoded(fit)

    def first_guess(
        self, weight: float, smoothness: float, chroma: float, initial: Array | None = None
    ) -> Array:
        """Take the first data step. `initial` is the result of `self.initial`, if it is known."""
        problem, padded, numbers = self._problem, self._padded, (weight, smoothness, chroma)
        if problem.pointwise:
            return problem.start()
        # The least-squares step is a fair start, above all in the margin, where ADMM is slow.
        point = problem.start()
        point, self._ndim = padded.latent(point), point.ndim
        if problem.pixelwise:
            initial = self.initial(*numbers) if initial is None else initial
            x, z, multiplier = problem.cold(padded.latent(initial).clip(0, problem.brightest))
            del initial
            x, z = smoothed(x, 2), problem.padded_samples.prox(FITTED)(z)
            start = State(x, z, multiplier)
        else:
            x = problem.least_squares().first_guess(*numbers)
            start = self._after(x, problem.guess)
        return self._step(point, numbers, start, 0)

    def prox(self, point: Array, weight: float, smoothness: float, chroma: float) -> Array:
        problem, numbers = self._problem, (weight, smoothness, chroma)
        near, self._ndim = self._padded.latent(point), point.ndim
        if problem.pixelwise:
            start = self._state._replace(x=near) if self._state else problem.cold(near)
        elif problem.pointwise:
            return problem.prox(point, weight)
        else:
            # A Gauss-Newton step: the answer wherever the likelihood is quadratic.
            z = problem.operator.forward(point)
            descent = -problem.samples.gradient(z)
            x = point + problem.least_squares().correction(descent, *numbers)
            start = self._after(x, z + descent)
        return self._step(near, numbers, start, 1)

    def _after(self, x: Array, observed: Array) -> State:
        """The state at which a least-squares fit to `observed` has ended with x."""
        padded = self._padded
        x, z, _ = self._problem.cold(padded.latent(x))
        inside = padded.measured(np.ones_like(observed, bool), "constant")
        return State(x, z, inside * (padded.measured(observed) - z))

    def _step(self, near: Array, numbers: Sequence[float], start: State, later: int) -> Array:
        """Run ADMM for one data step towards `near`, which is the point as padded planes."""
        problem, (weight, smoothness, chroma), self._state = self._problem, numbers, None
        if problem.pixelwise:
            penalty = Penalty(float(weight), float(smoothness)).as_weight(
                SMOOTHNESS_AS_WEIGHT[later]
            )
        else:
            colour = self._ndim == 3 and problem.operator.takes_chroma
            penalty = Penalty.of(weight, smoothness, chroma, colour)
        if problem.efforts:
            effort = problem.efforts[later]
        else:
            effort = until_converged(penalty, problem.operator.squared_norm(), *_GOOD_ENOUGH)
        state = problem.split(near, penalty, start, effort, problem.pixelwise)
        self._state = state if problem.pixelwise else None
        return self._padded.image(state.x, self._ndim)
