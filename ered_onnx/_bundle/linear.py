"""The data step of deblurring and super-resolution, on C×H×W planes."""

import numpy as np

from ered_onnx._bundle import fourier
from ered_onnx._bundle.graph import Value
from ered_onnx._bundle.margin import release
from ered_onnx._bundle.schedule import Stage
from ered_onnx._physics.linear import OPPONENT
from ered_onnx._types import Array


def normalised(kernel: Value) -> Value:
    """The kernel with sum 1, odd sides and no empty rim. Its centre stays at `size // 2`."""
    usable = kernel.sum().map("Abs") > 1e-6 * kernel.map("Abs").sum()
    kernel = kernel.checked(usable, "the kernel must be finite, and must not sum to zero")
    kernel = (kernel / kernel.sum()).pad([0, 0], [1 - side % 2 for side in kernel.sides()])
    for _ in range(2):
        used = (kernel.map("Abs").sum(1) > 1e-9).cast()
        rim = (used + used[::-1] > 0).cast().map("ArgMax", dtype=np.int64, keepdims=0)
        kernel = kernel[rim : kernel.side(0) - rim, :].transpose(1, 0)
    return kernel


class LinearData:
    """½‖Ax − y‖², on the grids that the runtime's `Blur` would choose."""

    def __init__(
        self, observed: Value, kernel: Value, channels: int, scale: int, periodic: bool
    ) -> None:
        self._observed, self._seen = observed, observed.sides()
        self._channels, self._scale, self._periodic = channels, scale, periodic
        centre = [side / 2 for side in kernel.sides()]
        self._reach = [side * int(not periodic) for side in centre]
        self._shape = [n * scale + 2 * r for n, r in zip(self._seen, self._reach, strict=True)]
        rows, cols = (
            self._seen if periodic else (fourier.fast((n + scale - 1) / scale) for n in self._shape)
        )
        self._coarse = fourier.Grid(rows, cols)
        self._fine = self._coarse if scale == 1 else fourier.Grid(rows * scale, cols * scale)
        # Moving the kernel by its reach puts the observed samples in the corner.
        origin = (centre[0] + self._reach[0], centre[1] + self._reach[1])
        self._transfer = fourier.transfer(kernel, origin, self._fine.sides)
        self._power, self._laplacian = self._transfer.power(), self._fine.laplacian()
        self._spectrum = self._coarse.forward(observed) if periodic else None

    def frame(self, x: Value) -> Value:
        (top, left), (rows, cols) = self._reach, self._shape
        return x[top : rows - top, left : cols - left]

    def start(self) -> Value:
        """The point whose data step is the runtime's first guess."""
        if not self._periodic and self._scale == 1:
            return self._observed.pad([0, *self._reach], [0, *self._reach], "edge")
        rows, cols = (side.cast() for side in self._seen)
        mean = (self._observed.sum(2, keep=True) / cols).sum(1, keep=True) / rows
        return mean.map("Expand", mean.graph.ints(1, *self._shape))

    def step(self, point: Value, stage: Stage) -> Value:
        """point + Q Aᵀ (I + A Q Aᵀ)⁻¹ (y − A point), where Q is the inverse of the penalty."""
        fine, colour = self._fine, self._channels == 3
        differences = np.array([0, 1, 1])[: self._channels, None, None]
        by_channel = differences / stage.chroma + (1 - differences)
        spread = 1 / (stage.weight + stage.smoothness * self._laplacian)
        damping = 1 / (1 + by_channel * self._sample(self._power * spread))
        misfit = self._misfit(point)
        dual = (_mix(OPPONENT, misfit) if colour else misfit) * damping
        if not self._periodic:
            dual = release(dual, damping, self._coarse, self._seen, stage.turn < 1)
        dual = _mix(OPPONENT.T, dual * by_channel) if colour else dual
        if self._scale > 1:
            dual = dual.map("Tile", [1, self._scale, self._scale])
        change = fine.inverse(fine.filtered(dual, self._transfer.conj()) * spread)
        return point + change[: self._shape[0], : self._shape[1]]

    def _sample(self, spectrum: Value) -> Value:
        """Each coarse frequency becomes the mean of its aliases."""
        if self._scale == 1:
            return spectrum
        scale, (rows, cols) = self._scale, self._coarse.sides
        folded = spectrum.reshape(-1, scale, rows * scale * cols).sum(1)
        return (folded.reshape(-1, scale, cols).sum(1) / scale**2).reshape(-1, rows, cols)

    def _misfit(self, point: Value) -> Value:
        fine, coarse = self._fine, self._coarse
        gaps = [n - used for n, used in zip(fine.sides, self._shape, strict=True)]
        spectrum = fine.forward(point.pad([0, 0, 0], [0, *gaps]))
        predicted = self._sample(fine.filtered(spectrum, self._transfer))
        if self._spectrum is not None:
            return self._spectrum - predicted
        misfit = self._observed - coarse.inverse(predicted)[: self._seen[0], : self._seen[1]]
        # A ramp across the unobserved part is the sweeps' first guess.
        for axis, (side, seen) in enumerate(zip(coarse.sides, self._seen, strict=True), 1):
            ramp = ((side - seen).count_up() + 1).cast() / (side - seen + 1).cast()
            ramp = ramp.map("Unsqueeze", [1]) if axis == 1 else ramp
            last, first = misfit.take([-1], axis), misfit.take([0], axis)
            misfit = misfit.map("Concat", last + ramp * (first - last), axis=axis)
        return coarse.forward(misfit)


def _mix(matrix: Array, planes: Value) -> Value:
    return (planes.like(matrix) @ planes.reshape(3, -1)).reshape(3, *planes.sides())
