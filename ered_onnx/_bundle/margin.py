"""The band solves of `_physics/margin.py`, which explains them, on Hartley spectra."""

from collections.abc import Callable

import numpy as np

from ered_onnx._bundle.fourier import Complex, Grid, waves
from ered_onnx._bundle.graph import Value
from ered_onnx._physics import margin


def _toeplitz_inverse(column: Complex, size: Value) -> Callable[[Complex], Complex]:
    """Systems in double precision, laid out as (channel, entry, frequency along the band)."""

    def longer(turn: Value, real: Value, imag: Value, error: Value) -> list[Value]:
        """Levinson and Durbin's recursion."""
        predictor = Complex(real, imag)
        products = column.each(lambda x: x[turn + 1 : 0 : -1, :]) * predictor
        reflection = products.each(lambda x: -x.sum(1, keep=True) / error)
        predictor = predictor.each(lambda x: x.pad([0, 0, 0], [0, 1, 0]))
        predictor += reflection * predictor.each(lambda x: x[::-1, :]).conj()
        return [predictor.real, predictor.imag, error * (1 - reflection.power())]

    diagonal = column.real[:1, :]
    zero = diagonal * 0
    real, imag, error = size.graph.loop(size - 1, longer, zero + 1, zero, diagonal * (1 + 1e-6))
    # Gohberg and Semencul: the inverse is F Fᴴ − G Gᴴ, with F and G triangular Toeplitz.
    predictor = Complex(real, imag).each(lambda x: x / error.map("Sqrt"))
    backward = predictor.each(lambda x: x.pad([0, 0, 0], [0, 1, 0])[:0:-1, :]).conj()
    length = 2 * size
    forward = waves(length.count_up(), size.count_up(), length, np.float64)
    inverse = forward.conj().each(lambda x: x.transpose(1, 0) / length.cast(np.float64))
    factors = [forward @ predictor, forward @ backward]

    def solve(right: Complex) -> Complex:
        spectrum = forward @ right
        first, second = (f * (forward @ (inverse @ (f.conj() * spectrum))) for f in factors)
        return inverse @ Complex(first.real - second.real, first.imag - second.imag)

    return solve


def _band(damping: Value, grid: Grid, seen: Value, axis: int) -> Callable[[Value], Value]:
    """From α's spectrum to that of the misfit which explains α beyond `seen` along `axis`."""
    across, along = grid.sides[axis], grid.sides[1 - axis]

    def upright(x: Value) -> Value:
        return x.transpose(0, 2, 1) if axis else x

    # An empty band is solved as one of a single line, and then counts for nothing.
    size, present = (across - seen).at_least(1), (across > seen).cast()
    half, frequencies = along / 2 + 1, along.count_up()
    shifts = waves(size.count_up(), across.count_up(), across, np.float64)
    gains = upright(damping)[:half].cast(np.float64) / across.cast(np.float64)
    solve = _toeplitz_inverse(shifts.each(lambda x: x @ gains), size)

    lines = waves(seen + size.count_up(), across.count_up(), across)
    basis = (lines.real + lines.imag).map("Concat", lines.real - lines.imag, axis=0)
    read, write = basis / (2 * across.cast()), basis.transpose(1, 0) * present
    opposite, folded = (along - half.count_up()) % along, frequencies.at_most(along - frequencies)
    sign = 1 - 2 * (frequencies < half).cast()

    def fill(dual: Value) -> Value:
        # The even and odd parts of these two products are the band's Fourier spectrum.
        both = upright(dual @ read.transpose(1, 0)) if axis else read @ dual
        plus, minus = both[:size, :], both[size:, :]
        band = Complex(plus[:half] + plus.take(opposite, 2), minus.take(opposite, 2) - minus[:half])
        band = solve(band.each(lambda x: x.cast(np.float64)))
        band = band.each(lambda x: x.cast().take(folded, 2))
        both = band.real.map("Concat", band.imag * sign, axis=1)
        return upright(both) @ write.transpose(1, 0) if axis else write @ both

    return fill


def release(
    dual: Value, damping: Value, grid: Grid, observed: tuple[Value, Value], first: Value
) -> Value:
    """The spectrum of α once the unobserved samples no longer pull."""
    bands = [_band(damping, grid, seen, axis) for axis, seen in enumerate(observed)]
    sweeps = margin.SWEEPS + first.cast(np.int64) * (margin.FIRST_SWEEPS - margin.SWEEPS)

    def sweep(turn: Value, dual: Value) -> list[Value]:
        length = 1 + (margin.OVERSHOOT - 1) * ((turn > 0) & (turn < sweeps - 1)).cast()
        for fill in bands:
            dual = dual - damping * length * fill(dual)
        return [dual]

    return dual.graph.loop(sweeps, sweep, dual)[0]
