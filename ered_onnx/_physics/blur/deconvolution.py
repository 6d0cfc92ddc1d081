"""Blur and sampling, A x = (k ∗ x)[0, S, 2S…], and the data step of ½‖Ax − y‖², on C×H×W planes.

With open borders x is larger than the frame by the kernel's reach, and nothing is assumed about
that margin. It is computed as a periodic problem on a larger grid, of which only part is observed.
"""

from collections.abc import Callable

import numpy as np

from ered_onnx._arrays import Arrays, Tensor
from ered_onnx._lazy import lazy
from ered_onnx._physics.blur import fourier
from ered_onnx._physics.blur.fourier import Sides, Torus
from ered_onnx._physics.blur.margin import Margin, ringing
from ered_onnx._physics.penalty import Penalty

# An orthonormal change from RGB to brightness and two colour differences.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


class Convolution:
    """A, with open or periodic borders, for observations with `observed` sides.

    `kernel` is 1×h×w or C×h×w, with odd sides.
    """

    def __init__(
        self, xp: Arrays, kernel: Tensor, observed: Sides, scale: int, periodic: bool
    ) -> None:
        self.xp, self.kernel, self.observed = xp, kernel, observed
        self.scale, self.periodic = scale, periodic
        #: The height plus the width of the image. Whoever cut this from a larger one raises it.
        self.extent = scale * (observed[0] + observed[1])
        centre = (kernel.shape[-2] // 2, kernel.shape[-1] // 2)
        self.reach = (0, 0) if periodic else centre
        #: The sides of x, which lies in the top left corner of the torus.
        self.shape = tuple(n * scale + 2 * r for n, r in zip(observed, self.reach, strict=True))
        # Even a kernel of one row gets a band, so that there is one case and not four. Real
        # transforms are quickest for even sides.
        rows, cols = (
            n if periodic else 2 * xp.fast_length(xp.maximum((side - 1) // scale, n) // 2 + 1)
            for n, side in zip(observed, self.shape, strict=True)
        )
        # Moving the kernel by its reach puts the observed samples in the corner too.
        origin = (centre[0] + self.reach[0], centre[1] + self.reach[1])
        self.torus = Torus(xp, kernel, origin, (rows, cols), scale)

    def forward(self, planes: Tensor) -> Tensor:
        blurred = fourier.inverse(self.xp, self.torus.blurred(planes), self.torus.coarse)
        return blurred[:, : self.observed[0], : self.observed[1]]

    def adjoint(self, planes: Tensor) -> Tensor:
        return self.back(fourier.forward(self.xp, planes, self.torus.coarse))

    def back(self, spectrum: Tensor, gain: Tensor = 1) -> Tensor:
        return self.torus.back(spectrum, gain)[:, : self.shape[0], : self.shape[1]]

    def frame(self, planes: Tensor) -> Tensor:
        """The part of x that the camera framed."""
        (top, left), (rows, cols) = self.reach, self.shape
        return planes[:, top : rows - top, left : cols - left]

    def extend(self, planes: Tensor) -> Tensor:
        """An x that continues an image of the frame's size into the margin."""
        if self.periodic:
            return planes
        xp = self.xp
        for axis, side, reach in zip((1, 2), self.shape, self.reach, strict=True):
            places = xp.minimum(xp.maximum(xp.arange(side) - reach, 0), side - 2 * reach - 1)
            planes = xp.take(planes, places, axis)
        return planes


class Deconvolution:
    """The steps of the `fast` method for ½‖Ax − y‖², for NumPy, PyTorch and ONNX alike.

    `opponent` says that there are three channels with one blur, which then commutes with mixing
    them. `release` is for samples that are holes: see `holes.release`.
    """

    def __init__(
        self,
        blur: Convolution,
        observed: Tensor,
        opponent: bool,
        release: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        self._xp, self._blur, self._opponent, self._release = blur.xp, blur, opponent, release
        self._observed = observed

    @lazy
    def _spectrum(self) -> Tensor:
        return fourier.forward(self._xp, self._observed, self._blur.observed)

    @lazy
    def extended(self) -> Tensor:
        """At scale 1, the observation as an x."""
        return self._blur.extend(self._observed)

    def first_guess(self, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor:
        """A Tikhonov solution: the data step from a flat image of the observation's mean."""
        blur, observed = self._blur, self._observed
        penalty = self.penalty(weight, smoothness, chroma)
        if not blur.periodic and blur.scale == 1:
            # The data say little of the margin. From the mean it would stay grey beside a bright
            # sky, and the frame would ring to make up for that.
            point = self.extended
            return point + self.correction(observed - blur.forward(point), penalty, first=True)
        rows, cols = (self._xp.working(side) for side in blur.observed)
        mean = (observed.sum(2, keepdims=True) / cols).sum(1, keepdims=True) / rows
        return mean + self.correction(observed - mean, penalty, first=True)

    def prox(self, point: Tensor, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Tensor:
        """point + d, where d minimises ‖A(point + d) − y‖² + weight‖d‖² + smoothness‖∇d‖²."""
        blur, penalty = self._blur, self.penalty(weight, smoothness, chroma)
        if blur.periodic:  # the residual need not leave the Fourier domain
            gains = blur.torus.gains(penalty)
            change = self._change(
                self._mixed(self._spectrum - blur.torus.blurred(point)), penalty, *gains
            )
        else:
            change = self.correction(self._observed - blur.forward(point), penalty)
        change += point
        return change

    def penalty(self, weight: Tensor, smoothness: Tensor, chroma: Tensor) -> Penalty:
        return Penalty(weight, smoothness, chroma if self._opponent else None)

    # Below, each array gives way to the next. Fresh memory costs as much as a pass over it.

    def correction(self, residual: Tensor, penalty: Penalty, first: bool = False) -> Tensor:
        """The d of `prox`, for any residual y − A point."""
        xp, blur, torus = self._xp, self._blur, self._blur.torus
        residual, (inverse_penalty, damping) = self._mixed(residual), torus.gains(penalty)
        if not blur.periodic:
            effort = ringing(xp, torus, penalty, damping) if first else 1
            margin = Margin(
                xp, blur.kernel, blur.observed, torus.coarse, blur.scale, effort, blur.extent
            )
            residual = margin.filled(residual, penalty)
        residual = fourier.forward(xp, residual, torus.coarse)
        return self._change(residual, penalty, inverse_penalty, damping)

    def _change(
        self, spectrum: Tensor, penalty: Penalty, inverse_penalty: Tensor, damping: Tensor
    ) -> Tensor:
        damping = penalty.by_channel(self._xp, damping)
        spectrum *= damping
        if self._release:
            spectrum = self._release(spectrum, damping)
        return self._blur.back(self._mixed(spectrum, OPPONENT.T), inverse_penalty)

    def _mixed(self, planes: Tensor, matrix: Tensor = OPPONENT) -> Tensor:
        return self._xp.mix(matrix, planes) if self._opponent else planes
