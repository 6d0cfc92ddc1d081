"""Turning a periodic data step into one that observes only the top left of its grid.

The periodic step applies Aᵀ to α = B r, where r is the residual and B the damping of
`Torus.gains`. A sample that is not observed must have no effect, so its residual is chosen to make
α zero there. Those samples are a band of whole rows and a band of whole columns. Along a band B is
diagonal in frequency, and across it Toeplitz, so each band is solved exactly, and a few sweeps
from one to the other make the two agree.

A band's residual is a prediction from the residual near it, so it is solved on a strip along its
border, and the cost goes with the perimeter.
"""

import math
from functools import partial

from ered_onnx._arrays import Arrays, Tensor
from ered_onnx._physics.blur.fourier import Sides, Torus
from ered_onnx._physics.blur.toeplitz import Toeplitz
from ered_onnx._physics.penalty import Penalty

# At a `ringing` of 1, on an image whose height and width add up to LARGE, one sweep will do,
# and a strip holds DEPTH samples from each side of its band, beside twice the band's own width.
# More ringing needs more of both. So does a smaller image, of which the borders are more.
LARGE, DEPTH, MOST_SWEEPS = 2200, 40, 6
_EASY = 13  # the most that counts as a ringing of 1
OVERSHOOT = 1.5  # of every sweep but the first and the last, which hastens the corners


def ringing(xp: Arrays, torus: Torus, penalty: Penalty, damping: Tensor) -> Tensor:
    """The effort that a first step's margin needs: 1 for a Gaussian, up to 6 for a straight line.

    Where a blur erases a frequency, B has a notch, and a narrow one rings for hundreds of pixels.
    The slopes of B give the width of its kernel. With less noise, and so a smaller penalty, the
    same error costs more. Later steps have a larger penalty and little residual, and are all easy.
    """
    rows, cols = (xp.working(side) for side in torus.coarse)
    down, across = damping[:1, 1:] - damping[:1, :-1], damping[:1, :, 1:] - damping[:1, :, :-1]
    moment = (down * down).sum() * rows / cols + (across * across).sum() * cols / rows
    width = (moment / (2 * math.pi**2)) ** 0.5
    return xp.maximum(width * (penalty.weight + penalty.smoothness) ** -0.2 / _EASY, 1)


class _Strip:
    """The rows near a band of rows, as a shorter torus: `seen` observed ones, and then the band."""

    def __init__(
        self, xp: Arrays, kernel: Tensor, observed: Tensor, sides: Sides, scale: int, depth: Tensor
    ) -> None:
        self.observed, self.gap = observed, sides[0] - observed
        rows = xp.minimum(xp.fast_length(2 * depth + 5 * self.gap), sides[0])
        self.torus = Torus(xp, kernel, (0, 0), (rows, sides[1]), scale)  # B has no origin
        self._xp, self.seen = xp, rows - self.gap
        self._top, self._bottom = self.seen // 2, observed - (self.seen + 1) // 2
        # If rows are left out, the residual fades towards the cut, where a jump would ring.
        place = (xp.working(xp.arange(self.seen)) + 0.5) / xp.working(self.seen) - 0.5
        fade = 1 - xp.maximum(1 - 16 * place * place, 0) ** 2
        self._fade = xp.maximum(fade, 1 - xp.working(sides[0] - rows)).reshape(-1, 1)
        self._ramp = (xp.working(xp.arange(self.gap) + 1) / xp.working(self.gap + 1)).reshape(-1, 1)

    def cut(self, planes: Tensor, band: Tensor) -> Tensor:
        top, bottom = planes[:, : self._top], planes[:, self._bottom : self.observed]
        faded = [top * self._fade[: self._top], bottom * self._fade[self._top :]]
        return self._xp.concat([*faded, band], 1)

    def ramp(self, planes: Tensor) -> Tensor:
        """The first guess at the band, from the last observed row round to the first."""
        first, last = planes[:, :1], planes[:, -1:]
        return last + self._ramp * (first - last)


class _Band:
    """The exact solve for one band. Its values run the whole way round, across the other band."""

    def __init__(self, xp: Arrays, strip: _Strip, residual: Tensor, penalty: Penalty) -> None:
        self._xp, self._strip = xp, strip
        self.guess = strip.ramp(residual)
        damping, by_channel = strip.torus.gains(penalty)[1], partial(penalty.by_channel, xp)
        self._planes, self._damping = strip.cut(residual, self.guess), by_channel(damping)
        column = xp.ifft(damping, strip.torus.coarse[0])[:, : strip.gap]
        self._system = Toeplitz(xp, column, strip.gap, by_channel)

    def solved(self, other: Tensor) -> Tensor:
        """The residual at which α is zero in this band, given the `other` band's residual."""
        xp, strip, (rows, cols) = self._xp, self._strip, self._strip.torus.coarse
        beside = xp.transposed(other)
        beside = strip.cut(beside, beside[:, strip.observed :])
        dual = xp.fft(xp.rfft(xp.concat([self._planes, beside], 2), cols), rows)
        dual *= self._damping
        excess = self._system.solve(xp.ifft(dual, rows)[:, strip.seen :])
        return xp.concat([self.guess, beside[:, strip.seen :]], 2) - xp.irfft(excess, cols)


class Margin:
    """For the `observed` samples of a torus whose `sides` are both longer.

    `extent` is the height plus the width of the image that they are, or are a part of.
    """

    def __init__(
        self,
        xp: Arrays,
        kernel: Tensor,
        observed: Sides,
        sides: Sides,
        scale: int,
        ringing: Tensor,
        extent: Tensor,
    ) -> None:
        smaller = xp.maximum(LARGE / xp.working(extent), 1)
        depth = xp.integer(
            xp.minimum(DEPTH * ringing**3 * smaller**0.5, xp.working(sides[0] + sides[1]))
        )
        # Columns are solved as the rows of the transposed problem.
        self._rows = _Strip(xp, kernel, observed[0], sides, scale, depth)
        self._cols = _Strip(xp, xp.transposed(kernel), observed[1], sides[::-1], scale, depth)
        self._xp, self._sweeps = xp, xp.integer(xp.minimum(ringing * smaller, MOST_SWEEPS))

    def filled(self, residual: Tensor, penalty: Penalty) -> Tensor:
        """The observed samples' residual, continued over the whole torus."""
        xp, turned = self._xp, self._xp.transposed
        rows = _Band(xp, self._rows, residual, penalty)
        cols = _Band(xp, self._cols, turned(residual), penalty)
        crossing = self._cols.ramp(turned(rows.guess))

        def sweep(turn: Tensor, below: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
            inner = xp.minimum(xp.minimum(turn, self._sweeps - 1 - turn), 1)
            length = 1 + (OVERSHOOT - 1) * xp.working(inner)
            below = below + length * (rows.solved(right) - below)
            return below, right + length * (cols.solved(below) - right)

        guesses = xp.concat([rows.guess, turned(crossing)], 2), xp.concat([cols.guess, crossing], 2)
        below, right = xp.loop(self._sweeps, sweep, *guesses)
        residual = xp.concat([residual, below[..., : self._cols.observed]], 1)
        return xp.concat([residual, turned(right)], 2)
