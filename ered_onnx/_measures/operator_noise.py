"""The level of white noise in the measurements of any linear operator.

A smooth image is fitted to the measurements, and the residual is taken back to the image's pixels.
The same is done with white noise of level 1. The scene adds to the first's power and never takes
from it, so the noise is the ratio of the two where the scene is weakest: in the calmer blocks, and
at their emptier frequencies.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._physics.iterative import START_SMOOTHNESS, IterativeOperator
from ered_onnx._physics.linear import planes_of
from ered_onnx._types import Array

_SIDE, _MOST_BLOCKS = 8, 8000
_CALM, _EMPTY = 0.3, 0.2  # the shares of the blocks and of their frequencies that count


def estimate_operator_noise(
    operator: IterativeOperator, observed: Array, valid: Array | None
) -> float:
    """The standard deviation in `observed`, or in each part of it if it is complex."""
    from scipy.fft import dctn

    if min(operator.shape[:2]) < 2 * _SIDE:
        return 0.0
    rng = np.random.default_rng(0)
    probe = rng.standard_normal(observed.shape)
    if np.iscomplexobj(observed):
        probe = probe + 1j * rng.standard_normal(observed.shape)
    rows, cols = (rng.integers(0, side - _SIDE + 1, _MOST_BLOCKS) for side in operator.shape[:2])

    def spectra(y: Array) -> Array:
        smooth = operator.least_squares(y, valid).smooth_solution(START_SMOOTHNESS[:1])
        residual = (y - operator.forward(smooth)) * (True if valid is None else valid)
        planes = planes_of(operator.adjoint(residual))
        blocks = sliding_window_view(planes, (_SIDE, _SIDE), (1, 2))[:, rows, cols].swapaxes(0, 1)
        transformed = dctn(blocks.astype(np.float64), axes=(1, 2, 3), norm="ortho")
        return transformed.reshape(len(blocks), -1) ** 2

    power, unit = spectra(observed), spectra(probe.astype(observed.dtype))
    reached = unit.sum(1) > 0.3 * unit.sum(1).mean()  # not so the blocks within a hole
    passed = unit.mean(0) > 1e-4 * unit.mean(0).max()
    power, unit = (x[reached][:, passed] for x in (power, unit))
    # Blocks are judged by the scene's strong frequencies alone, so as not to favour weak noise.
    order = np.argsort(power.mean(0) / unit.mean(0))
    weak, strong = order[: len(order) // 2 + 1], order[len(order) // 2 + 1 :]
    texture = (power[:, strong] / power[:, strong].mean(0).clip(1e-300)).sum(1)
    calm = texture <= np.quantile(texture, _CALM)
    ratios = power[calm][:, weak].mean(0) / unit[calm][:, weak].mean(0)
    return float(np.quantile(ratios, 2 * _EMPTY)) ** 0.5
