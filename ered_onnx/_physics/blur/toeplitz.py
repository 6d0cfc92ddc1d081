"""Many Hermitian positive definite Toeplitz systems at once, in double precision."""

from collections.abc import Callable

from ered_onnx._arrays import Arrays, Tensor
from ered_onnx._physics.blur.fourier import power


class Toeplitz:
    """Axis 1 of `column` runs down the first column of each system, which has `size` entries.

    `repeat` copies the planes of systems that serve several right sides.
    """

    def __init__(
        self, xp: Arrays, column: Tensor, size: Tensor, repeat: Callable[[Tensor], Tensor]
    ) -> None:
        self._xp, self._size, self._length = xp, size, xp.fast_length(2 * size - 1)
        column = xp.double(column)
        zero, upwards = column[:, :1] * 0, xp.flip(column, 1)

        def longer(turn: Tensor, predictor: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
            """Extend the predictor by one term, with Levinson and Durbin's recursion."""
            products = upwards[:, size - 2 - turn : size - 1] * predictor
            reflection = products.sum(1, keepdims=True) * (-1 / error)
            predictor = xp.concat([predictor, zero], 1)
            predictor = predictor + reflection * xp.flip(predictor, 1).conj()
            return predictor, error * (1 - power(reflection))

        # The entries come from single precision; this keeps rounding from making one indefinite.
        predictor, error = xp.loop(size - 1, longer, zero + 1, column[:, :1].real * (1 + 1e-6))
        # Gohberg and Semencul: the inverse is F Fᴴ − G Gᴴ, with F and G triangular Toeplitz.
        predictor = predictor * error**-0.5
        backward = xp.concat([zero, xp.flip(predictor[:, 1:], 1).conj()], 1)
        self._factors = [repeat(xp.fft(factor, self._length)) for factor in (predictor, backward)]

    def solve(self, right: Tensor) -> Tensor:
        xp, size, length = self._xp, self._size, self._length
        spectrum = xp.fft(xp.double(right), length)
        first, second = (
            factor * xp.fft(xp.ifft(factor.conj() * spectrum, length)[:, :size], length)
            for factor in self._factors
        )
        return xp.working(xp.ifft(first - second, length)[:, :size])
