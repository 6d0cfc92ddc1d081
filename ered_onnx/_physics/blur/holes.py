"""Turning a periodic data step into one that observes any part of its grid.

As in `margin`, the residual of the unobserved samples is chosen to make α = B r zero on them. They
have no shape to exploit here, so conjugate gradients find it, with B⁻¹ as their preconditioner.
"""

import numpy as np

from ered_onnx._arrays import Arrays
from ered_onnx._physics.blur import fourier
from ered_onnx._physics.conjugate import conjugate_gradients
from ered_onnx._types import Array

STEPS, TOLERANCE = 15, 1e-2


def release(xp: Arrays, unobserved: Array, dual: Array, damping: Array) -> Array:
    """The spectrum of α with α made zero at the `unobserved` samples. `damping` is B's."""
    grid, places = unobserved.shape, np.flatnonzero(unobserved)
    plane = np.zeros(grid, damping.dtype)

    def spectrum(values: Array) -> Array:
        plane.ravel()[places] = values
        return fourier.forward(xp, plane, grid)

    def samples(spectrum: Array) -> Array:
        return fourier.inverse(xp, spectrum, grid).ravel()[places]

    def released(dual: Array, gain: Array) -> Array:
        fill = conjugate_gradients(
            lambda values: samples(spectrum(values) * gain),
            samples(dual.copy()),
            STEPS,
            TOLERANCE,
            lambda values: samples(spectrum(values) / gain),
        )
        return dual - gain * spectrum(fill)

    return np.stack(
        [released(*pair) for pair in zip(dual, np.broadcast_to(damping, dual.shape), strict=True)]
    )
