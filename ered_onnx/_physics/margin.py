"""Turning a periodic data step into one that observes only the top left of its grid.

The periodic step has the dual variable α = B r, for a misfit r and a circulant B. A sample that is
not observed must exert no pull, so its misfit is chosen to make α vanish there. Those samples are
a band of whole rows and a band of whole columns. Along a band B is diagonal in frequency, and
across it Toeplitz, so each band is solved exactly; the two interact only where they cross, and a
few alternations settle that.
"""

import numpy as np
from numpy import fft

from ered_onnx._physics import fourier
from ered_onnx._types import Array

# The first step starts far from its solution and is the worst conditioned.
FIRST_SWEEPS, SWEEPS = 6, 3
OVERSHOOT = 1.5  # of every sweep but the first and the last, which hastens the corners


class _Toeplitz:
    """Many Hermitian positive definite Toeplitz systems. Axis 0 runs down their first columns."""

    def __init__(self, column: Array) -> None:
        self._size = len(column)
        column = column.astype(np.complex128)
        # The entries come from single precision; this keeps rounding from making one indefinite.
        error = column[0].real * (1 + 1e-6)
        predictor = np.zeros_like(column)
        predictor[0] = 1
        for order in range(1, self._size):  # Levinson and Durbin's recursion
            reflection = -(column[order:0:-1] * predictor[:order]).sum(0) / error
            predictor[1 : order + 1] += reflection * predictor[order - 1 :: -1].conj()
            error = error * (1 - abs(reflection) ** 2)
        # Gohberg and Semencul: the inverse is F Fᴴ − G Gᴴ, with F and G triangular Toeplitz.
        backward = np.zeros_like(predictor)
        backward[1:] = predictor[:0:-1].conj()
        self._length = fourier.fast(2 * self._size - 1)
        self._factors = fft.fft(np.stack([predictor, backward]) / np.sqrt(error), self._length, 1)

    def solve(self, right: Array) -> Array:
        spectrum = fft.fft(right.astype(np.complex128), self._length, 0)
        halfway = fft.ifft(self._factors.conj() * spectrum, axis=1)[:, : self._size]
        first, second = self._factors * fft.fft(halfway, self._length, 1)
        return fft.ifft(first - second, axis=0)[: self._size].astype(right.dtype)


class MarginFill:
    """`damping` is B's half spectrum, C×H×(W/2+1), on `grid`."""

    def __init__(self, damping: Array, grid: tuple[int, int], observed: tuple[int, ...]) -> None:
        self._damping, self._grid, self._observed = damping, grid, observed
        rows, cols = (n - seen for n, seen in zip(grid, observed, strict=True))
        complex_damping = damping.astype(np.result_type(damping, np.complex64))
        self._rows = _Toeplitz(self._read_rows(complex_damping, slice(rows))) if rows else None
        self._cols = _Toeplitz(self._read_cols(complex_damping, slice(cols))) if cols else None

    def release(self, dual: Array, sweeps: int) -> Array:
        """The spectrum of α once the unobserved samples no longer pull."""
        rows, cols = (slice(seen, None) for seen in self._observed)
        for sweep in range(sweeps if self._rows and self._cols else 1):
            length = OVERSHOOT if 0 < sweep < sweeps - 1 else 1
            if self._rows:
                fill = self._rows.solve(self._read_rows(dual, rows))
                dual -= self._damping * self._write_rows(length * fill)
            if self._cols:
                fill = self._cols.solve(self._read_cols(dual, cols))
                dual -= self._damping * self._write_cols(length * fill)
        return dual

    # A band is laid out as (position across it, channel, frequency along it).

    def _read_rows(self, spectrum: Array, rows: slice) -> Array:
        return np.moveaxis(fourier.along(spectrum, 1, inverse=True)[:, rows], 1, 0)

    def _write_rows(self, band: Array) -> Array:
        mixed = np.zeros(self._damping.shape, band.dtype)
        mixed[:, self._observed[0] :] = np.moveaxis(band, 0, 1)
        return fourier.along(mixed, 1)

    def _read_cols(self, spectrum: Array, cols: slice) -> Array:
        return self._read_rows(fourier.transposed(spectrum, self._grid[1]), cols)

    def _write_cols(self, band: Array) -> Array:
        mixed = np.zeros((*band.shape[1:], self._grid[1]), band.dtype)
        mixed[..., self._observed[1] :] = np.moveaxis(band, 0, 2)
        return fourier.transposed(fourier.along(mixed, 2).swapaxes(1, 2), self._grid[0])
