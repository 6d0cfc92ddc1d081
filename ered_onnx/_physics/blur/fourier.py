"""Blur and sampling on a periodic grid, in the half spectra of C×H×W planes."""

import math
from functools import reduce
from operator import add

from ered_onnx._arrays import Arrays, Tensor
from ered_onnx._physics.blur import ipp
from ered_onnx._physics.penalty import Penalty

Sides = tuple[Tensor, Tensor]


def waves(xp: Arrays, rows: Tensor, cols: Tensor, period: Tensor) -> Tensor:
    """Return exp(−2πi · row · col / period) for two vectors of integers, in double precision."""
    angle = xp.double(xp.arange(period)) * (-2 * math.pi / xp.double(period))
    turn = xp.complex(xp.sin(angle + math.pi / 2), xp.sin(angle))
    # The product is reduced while it is exact: in floats, a long side's phase would be lost.
    return xp.take(turn, rows.reshape(-1, 1) * cols % period, 0)


def power(spectrum: Tensor) -> Tensor:
    return spectrum.real * spectrum.real + spectrum.imag * spectrum.imag


def transfer(xp: Arrays, kernel: Tensor, origin: Sides, sides: Sides, kept: Tensor) -> Tensor:
    """The first `kept` columns of the spectrum of a kernel whose entry at `origin` stays put."""
    (rows, cols), taps = sides, xp.double(kernel)
    down = waves(xp, xp.arange(rows), xp.arange(taps.shape[-2]) - origin[0], rows)
    across = waves(xp, xp.arange(taps.shape[-1]) - origin[1], xp.arange(kept), cols)
    return xp.product(xp.working(down), xp.working(xp.product(xp.complex(taps, 0 * taps), across)))


def forward(xp: Arrays, planes: Tensor, sides: Sides) -> Tensor:
    """The spectrum of `planes`, padded with zeros to `sides`."""
    if ipp.suits(xp, sides):
        return ipp.forward(planes, sides)
    return xp.fft(xp.rfft(planes, sides[1]), sides[0])


def inverse(xp: Arrays, spectrum: Tensor, sides: Sides) -> Tensor:
    """Return the planes that have this spectrum, which it may overwrite."""
    if ipp.suits(xp, sides):
        return ipp.inverse(spectrum, sides)
    return xp.irfft(xp.ifft(spectrum, sides[0]), sides[1])


class Torus:
    """A x = (k ∗ x)[0, S, 2S…] with periodic borders, as products of spectra.

    `coarse` is the sides of the samples' grid, and `fine` those of x. `kernel` is 1×h×w, or has a
    plane for each channel.
    """

    def __init__(
        self, xp: Arrays, kernel: Tensor, origin: Sides, coarse: Sides, scale: int
    ) -> None:
        self._xp, self._scale, self.coarse = xp, scale, coarse
        self.fine = coarse if scale == 1 else (coarse[0] * scale, coarse[1] * scale)
        rows, cols = self.fine
        self._kept = cols // 2 + 1
        self.transfer = transfer(xp, kernel, origin, self.fine, self._kept)
        self.power = power(self.transfer)
        down, across = (
            xp.working(4 * xp.sin(xp.double(xp.arange(count)) * (math.pi / xp.double(side))) ** 2)
            for count, side in ((rows, rows), (self._kept, cols))
        )
        self._laplacian = (down.reshape(-1, 1), across)

    def blurred(self, planes: Tensor) -> Tensor:
        """The spectrum of A x."""
        spectrum = forward(self._xp, planes, self.fine)
        spectrum *= self.transfer
        return self.sample(spectrum)

    def back(self, spectrum: Tensor, gain: Tensor = 1) -> Tensor:
        """Return Aᵀ y, filtered by `gain`, from the spectrum of y, which it may overwrite."""
        return inverse(self._xp, self.unsample(spectrum, self.transfer.conj() * gain), self.fine)

    def unsample(self, spectrum: Tensor, gain: Tensor) -> Tensor:
        """The adjoint of sampling, times `gain`. It may overwrite `spectrum`."""
        xp, scale, (rows, cols), kept = self._xp, self._scale, self.coarse, self._kept
        if scale == 1:
            spectrum *= gain
        else:
            # The adjoint of sampling puts zeros between the pixels, so the spectrum repeats.
            whole = xp.concat([spectrum, self._mirrored(spectrum[..., 1 : (cols + 1) // 2])], 2)
            across = xp.take(whole, xp.arange(kept) % cols, 2)
            spectrum = across.reshape(-1, 1, rows, kept) * gain.reshape(-1, scale, rows, kept)
            spectrum = spectrum.reshape(-1, self.fine[0], kept)
        return spectrum

    def gains(self, penalty: Penalty) -> tuple[Tensor, Tensor]:
        """The spectra of P⁻¹ and of the damping (I + A P⁻¹ Aᵀ)⁻¹.

        The d that minimises ‖Ad − residual‖² + dᵀPd is P⁻¹ Aᵀ · damping · residual. A `chroma` is
        moved from P⁻¹ into the damping, which then has a plane for brightness and one for colour.
        """
        down, across = (penalty.smoothness * part for part in self._laplacian)
        inverse_penalty = 1 / (penalty.weight + down + across)
        factors: Tensor = 1
        if penalty.chroma is not None:
            factors = 1 + (penalty.chroma - 1) * self._xp.working([[[0]], [[1]]])
        return inverse_penalty, 1 / (factors + self.sample(self.power * inverse_penalty))

    def sample(self, spectrum: Tensor) -> Tensor:
        """Keep pixels 0, S, 2S…: each coarse frequency becomes the mean of its aliases."""
        scale, (rows, cols) = self._scale, self.coarse
        if scale == 1:
            return spectrum
        half = cols // 2 + 1
        folded = reduce(add, (spectrum[:, k * rows : (k + 1) * rows] for k in range(scale)))
        # The aliases of frequency f are k · cols + f, and the mirror images of k · cols − f.
        above = (folded[..., k * cols : k * cols + half] for k in range((scale + 1) // 2))
        below = (folded[..., k * cols + 1 - half : k * cols + 1] for k in range(1, scale // 2 + 1))
        return (self._mirrored(reduce(add, below)) + reduce(add, above)) * (1 / scale**2)

    def _mirrored(self, spectrum: Tensor) -> Tensor:
        """Return a real plane's spectrum at the opposite frequencies, where it is the conjugate."""
        xp, rows = self._xp, self.coarse[0]
        return xp.flip(xp.take(spectrum, (rows - xp.arange(rows)) % rows, 1), 2).conj()
