"""A grey part of an image, and which of its pixels obey the model of blur."""

from dataclasses import dataclass

import cv2
import numpy as np

from ered_onnx._psf import packed
from ered_onnx._types import Array


def smooth(plane: Array, width: float) -> Array:
    return cv2.GaussianBlur(plane, (0, 0), width)


def gradient(plane: Array) -> list[Array]:
    down, across = np.empty_like(plane), np.empty_like(plane)
    np.subtract(plane[1:], plane[:-1], out=down[:-1])
    np.subtract(plane.ravel()[1:], plane.ravel()[:-1], out=across.ravel()[:-1])
    down[-1], across[:, -1] = plane[0] - plane[-1], plane[:, 0] - plane[:, -1]
    return [down, across]


@dataclass(frozen=True)
class Scene:
    grey: Array
    #: 1 where the pixel is clipped or was not observed, and 0 elsewhere.
    spoilt: Array

    def __getitem__(self, window: tuple[slice, slice]) -> "Scene":
        return Scene(self.grey[window], self.spoilt[window])

    def reduced(self, factor: float) -> "Scene":
        if factor == 1:
            return self
        width, scale = 0.35 * (factor**2 - 1) ** 0.5, 1 / factor
        grey, spoilt = (
            cv2.resize(smooth(plane, width), None, fx=scale, fy=scale)
            for plane in (self.grey, self.spoilt)
        )
        return Scene(grey, (spoilt > 0.1).astype(np.float32))

    def detail(self) -> "Scene":
        """With most of its shading taken off, which a kernel would take up as a haze or a tail."""
        return Scene(self.grey - 0.7 * smooth(self.grey, 4), self.spoilt)

    def noise(self) -> float:
        """The deviation of white noise, from a difference that all but cancels a blurred scene."""
        finest = np.diff(np.diff(self.grey, 2, 0), 2, 1)[::2, ::2]
        return float(np.median(abs(finest))) * 1.4826 / 6

    def usable(self, reach: int) -> Array:
        """A weight for each pixel, which is next to nothing within `reach` of a spoilt one."""
        near = cv2.dilate(self.spoilt, np.ones((2 * reach + 1,) * 2, np.uint8))
        return 1 - 0.98 * near

    def richest(self, side: int) -> "Scene":
        """The window of about side² pixels that has the most edges, in all directions."""
        height, width = self.grey.shape
        if height * width <= 1.15 * side**2:
            return self
        tall = min(height, max(side, side**2 // width))
        wide = min(width, side**2 // tall)
        shape = (max(tall // 4, 1), max(wide // 4, 1))
        energy = self.edge_energy()
        sums = cv2.integral(energy)
        sums = sums[shape[0] :] - sums[: -shape[0]]
        merit = (sums[:, shape[1] :] - sums[:, : -shape[1]]).min(2)
        top, left = (4 * int(n) for n in np.unravel_index(merit.argmax(), merit.shape))
        return self[top : top + tall, left : left + wide]

    def around(self, kernel_side: int, least: int) -> "Scene":
        """The richest window that is enough for such a kernel. A large image may take longer."""
        most = max(500, min(self.grey.shape) // 2)
        return self.richest(min(max(least, 6 * kernel_side), most))

    def edge_energy(self) -> Array:
        """The strength of usable edges in four directions, at a quarter of the size."""
        small = self.reduced(4)
        down, across = (cv2.Sobel(small.grey, -1, 1 - n, n) for n in (1, 0))
        slopes = np.dstack([down, across, (down + across) * 0.7, (down - across) * 0.7])
        return abs(slopes) ** 1.5 * small.usable(2)[..., None]


class Frame:
    """A scene in the top left of a periodic grid. The margin holds a guess at what lay outside."""

    def __init__(self, scene: Scene, margin: packed.Shape) -> None:
        height, width = scene.grey.shape
        self.inside = (slice(height), slice(width))
        self.grid = (packed.fast(height + margin[0] + 2), packed.fast(width + margin[1] + 2))
        self.laplacian = packed.laplacian(self.grid)
        plane = scene.grey
        for side in self.grid:
            share = np.linspace(0, 1, side - len(plane) + 2, dtype=np.float32)[1:-1, None]
            plane = np.vstack([plane, plane[-1] * (1 - share) + plane[0] * share]).T
        self.plane = np.ascontiguousarray(plane)

    def guess_margin(self, predicted: Array) -> None:
        predicted[self.inside] = self.plane[self.inside]
        self.plane = predicted

    def padded(self, plane: Array) -> Array:
        whole = np.zeros(self.grid, np.float32)
        whole[: plane.shape[0], : plane.shape[1]] = plane
        return whole
