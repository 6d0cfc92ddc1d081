"""Stationary noise, as its power spectrum. White noise is the flat case."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ered_onnx._types import Array

SIDE = 32
#: The frequencies at which a spectrum is stated, in cycles a pixel: those of a real Fourier
#: transform of 32×32 pixels.
DOWN, ACROSS = np.meshgrid(np.fft.fftfreq(SIDE), np.fft.rfftfreq(SIDE), indexing="ij")
RADIUS = np.hypot(DOWN, ACROSS)
#: The share of all frequencies that each stands for: the inner columns count for their conjugates.
SHARES = np.where((ACROSS == 0) | (ACROSS == 0.5), 1, 2) / SIDE**2

Table = tuple[tuple[float, ...], ...]


def _table(levels: Array) -> Table:
    """Round to four digits, so that the record that is saved holds what was used."""
    return tuple(tuple(float(f"{level:.4g}") for level in row) for row in levels.tolist())


def mean_level(levels: Array, order: float = 1) -> float:
    """Average 32×17 levels with weights that fall with the frequency, as a scene's detail does."""
    weights = SHARES / (RADIUS + 0.03) ** order
    return float((weights * levels).sum() / weights.sum())


def _interpolation(places: Array, count: int) -> Array:
    """Return the matrix that interpolates `count` values around a circle at these places."""
    distances = abs((places[:, None] - np.arange(count) + count / 2) % count - count / 2)
    return np.maximum(1 - distances, 0)


@dataclass(frozen=True)
class NoiseSpectrum:
    """At each frequency, the standard deviation of white noise that has the same power there."""

    #: At `DOWN` and `ACROSS`: of a grey image, or of the sum of three channels over √3.
    luma: Table
    #: Of each of the two colour differences. Without it, every channel has noise of its own.
    chroma: Table | None = None

    def __post_init__(self) -> None:
        for table in (self.luma, self.luma if self.chroma is None else self.chroma):
            if [len(row) for row in table] != [ACROSS.shape[1]] * SIDE or np.min(table) < 0:
                raise ValueError("a spectrum is 32 rows of 17 levels, none of them negative")
        if not np.any(self.luma):
            raise ValueError("a spectrum cannot be 0 throughout")

    @classmethod
    def of(cls, levels: Array) -> Self:
        """Make a spectrum from 1×32×17 levels, or 2×32×17 with the chroma's."""
        return cls(*map(_table, levels))

    @property
    def levels(self) -> Array:
        """Return the levels of the luma and of the chroma, as 2×32×17."""
        return np.array([self.luma, self.chroma or self.luma])

    @property
    def deviation(self) -> float:
        """Return the standard deviation of the noise in a pixel's channel."""
        luma, chroma = (SHARES * self.levels**2).sum((1, 2))
        return float(np.sqrt((luma + 2 * chroma) / 3))

    @property
    def felt(self) -> Array:
        """Return the levels that a denoiser has to meet: the luma's, or half the chroma's."""
        luma, chroma = self.levels
        return np.asarray(np.maximum(luma, chroma / 2))

    @property
    def level(self) -> float:
        """Return the standard deviation of white noise that hides about as much of a scene."""
        return mean_level(self.felt)

    def plus_white(self, level: float) -> Self:
        """Return the spectrum after white noise of this standard deviation is added."""
        return self.of(np.hypot(self.levels[: 1 + bool(self.chroma)], level))

    def scaled(self, factor: float) -> Self:
        """Return the spectrum of noise that is `factor` times as strong."""
        return self.of(factor * self.levels[: 1 + bool(self.chroma)])

    def power(self, shape: tuple[int, int]) -> Array:
        """Return the variances of luma and chroma on the grid of a real Fourier transform."""
        down = _interpolation(SIDE * np.fft.fftfreq(shape[0]), SIDE)
        across = _interpolation(SIDE * np.fft.rfftfreq(shape[1]), SIDE)[:, : SIDE // 2 + 1]
        return np.asarray((down @ self.levels @ across.T) ** 2)
