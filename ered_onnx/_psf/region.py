"""A grey window of the blurred image, with a mask of the pixels that y = k ∗ x does not fit."""

from dataclasses import dataclass

import cv2
import numpy as np

from ered_onnx._psf import packed
from ered_onnx._types import Array


def smooth(plane: Array, width: float) -> Array:
    return cv2.GaussianBlur(plane, (0, 0), width)


def gradient(plane: Array) -> list[Array]:
    """Periodic forward differences: vertical, then horizontal."""
    down, across = (np.empty_like(plane, order="C") for _ in range(2))
    np.subtract(plane[1:], plane[:-1], out=down[:-1])
    np.subtract(plane.ravel()[1:], plane.ravel()[:-1], out=across.ravel()[:-1])
    down[-1], across[:, -1] = plane[0] - plane[-1], plane[:, 0] - plane[:, -1]
    return [down, across]


def gradient_adjoint(down: Array, across: Array) -> Array:
    """The adjoint of `gradient`."""
    total = -down
    total -= across
    total[1:] += down[:-1]
    total[0] += down[-1]
    total[:, 1:] += across[:, :-1]
    total[:, 0] += across[:, -1]
    return total


@dataclass(frozen=True)
class Region:
    grey: Array
    #: 1 where the pixel is clipped or was not observed, and 0 elsewhere.
    invalid: Array
    #: 1 where it was not observed, if there is such a pixel.
    holes: Array | None = None

    def __getitem__(self, window: tuple[slice, slice]) -> "Region":
        holes = None if self.holes is None else self.holes[window]
        return Region(self.grey[window], self.invalid[window], holes)

    def reduced(self, factor: float) -> "Region":
        if factor == 1:
            return self
        width, scale = 0.35 * (factor**2 - 1) ** 0.5, 1 / factor
        grey = cv2.resize(smooth(self.grey, width), None, fx=scale, fy=scale)
        return self._with(grey)

    def resized(self, shape: list[int]) -> "Region":
        """Reduce the region to this shape. One that is only a few pixels larger is cropped."""
        factor = len(self.grey) / shape[0]
        if max(np.subtract(self.grey.shape, shape)) < 8:
            return self[: shape[0], : shape[1]]
        width = 0.35 * max(factor**2 - 1, 0.01) ** 0.5
        return self._with(cv2.resize(smooth(self.grey, width), shape[::-1]))

    def _with(self, grey: Array) -> "Region":
        """Return a region of these reduced pixels, with this one's masks reduced to match."""

        def shrunk(mask: Array) -> Array:
            share = cv2.resize(mask, grey.shape[::-1], interpolation=cv2.INTER_AREA)
            return (share > 0.1).astype(np.float32)

        holes = None if self.holes is None else shrunk(self.holes)
        return Region(grey, shrunk(self.invalid), holes)

    def high_passed(self) -> "Region":
        """Without most of the low frequencies, which would add a haze to a fitted kernel."""
        return Region(self.grey - 0.7 * smooth(self.grey, 4), self.invalid)

    def noise(self) -> float:
        """The standard deviation of white noise, from the median of a fourth difference."""
        finest = np.diff(np.diff(self.grey, 2, 0), 2, 1)[::2, ::2]
        return float(np.median(abs(finest))) * 1.4826 / 6

    def weights(self, reach: int) -> Array:
        """1 for each pixel, but nearly 0 within `reach` pixels of an invalid one."""
        near = cv2.dilate(self.invalid, np.ones((2 * reach + 1,) * 2, np.uint8))
        return 1 - 0.98 * near

    def most_edges(self, side: int) -> "Region":
        """The window of about side² pixels that has the most edges, in all directions."""
        height, width = self.grey.shape
        if height * width <= 1.15 * side**2:
            return self
        tall = min(height, max(side, side**2 // width))
        wide = min(width, side**2 // tall)
        shape = (max(tall // 4, 1), max(wide // 4, 1))
        sums = cv2.integral(self.edge_energy())
        sums = sums[shape[0] :] - sums[: -shape[0]]
        energy = (sums[:, shape[1] :] - sums[:, : -shape[1]]).min(2)
        top, left = (4 * int(n) for n in np.unravel_index(energy.argmax(), energy.shape))
        return self[top : top + tall, left : left + wide]

    def middle(self) -> "Region":
        """Return the middle third of each side, or the region itself if that would be too small."""
        if min(self.grey.shape) < 400:
            return self
        rows, cols = (slice(side // 3, -side // 3) for side in self.grey.shape)
        return self[rows, cols]

    def window_for(self, kernel_side: int, least: int) -> "Region":
        """The window with the most edges that is large enough to fit a kernel of this side."""
        most = max(500, min(self.grey.shape) // 2)
        return self.most_edges(min(max(least, 6 * kernel_side), most))

    def has_edges(self) -> bool:
        """Whether anything but noise, a ramp or clipped pixels is to be seen."""
        small = self.reduced(2)
        detail = abs(smooth(small.grey, 0.7) - smooth(small.grey, 1.5))[4:-4, 4:-4]
        return int(np.count_nonzero(detail > 0.002 + 0.5 * self.noise())) > 30

    def edge_energy(self) -> Array:
        """The strength of valid edges in four directions, at a quarter of the size."""
        small = self.reduced(4)
        down, across = (cv2.Sobel(small.grey, -1, 1 - n, n) for n in (1, 0))
        slopes = np.dstack([down, across, (down + across) * 0.7, (down - across) * 0.7])
        return abs(slopes) ** 1.5 * small.weights(2)[..., None]


class Padded:
    """A region padded for circular convolution. The padding estimates what lay outside it."""

    def __init__(self, region: Region, margin: packed.Shape) -> None:
        height, width = region.grey.shape
        self.inside = (slice(height), slice(width))
        self.grid = (packed.fast(height + margin[0] + 2), packed.fast(width + margin[1] + 2))
        self.laplacian = packed.laplacian(self.grid)
        plane = region.grey
        for side in self.grid:
            share = np.linspace(0, 1, side - len(plane) + 2, dtype=np.float32)[1:-1, None]
            plane = np.vstack([plane, plane[-1] * (1 - share) + plane[0] * share]).T
        self.plane = np.ascontiguousarray(plane)

    def guess_margin(self, predicted: Array) -> None:
        predicted[self.inside] = self.plane[self.inside]
        self.plane = predicted

    def embedded(self, plane: Array) -> Array:
        return np.pad(plane, [(0, n - m) for n, m in zip(self.grid, plane.shape, strict=True)])
