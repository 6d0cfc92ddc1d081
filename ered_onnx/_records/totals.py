"""Measurements as sums, so that those of tiles add up to the image's."""

import math
from dataclasses import dataclass, field

import numpy as np

from ered_onnx._measures.quality import decibels
from ered_onnx._records.results import SpeckleCheck, Step
from ered_onnx._types import Array


@dataclass(frozen=True)
class Mean:
    total: float = 0.0
    count: int = 0

    @classmethod
    def of(cls, values: Array) -> "Mean":
        return cls(float(values.sum(dtype=np.float64)), values.size)

    @classmethod
    def of_known(cls, values: Array) -> "Mean":
        return cls.of(values[~np.isnan(values)])

    @classmethod
    def of_squares(cls, values: Array) -> "Mean":
        flat = values.ravel("K")
        return cls(float(np.einsum("i,i", flat, flat)), values.size)

    def __add__(self, other: "Mean") -> "Mean":
        return Mean(self.total + other.total, self.count + other.count)

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None

    @property
    def psnr(self) -> float | None:
        """The PSNR, if this is a mean squared error."""
        return None if self.value is None else decibels(self.value)


@dataclass(frozen=True)
class StepTotals:
    squared_change: Mean = Mean()
    squared_error: Mean = Mean()
    seconds: float = 0.0

    def __add__(self, other: "StepTotals") -> "StepTotals":
        return StepTotals(
            self.squared_change + other.squared_change,
            self.squared_error + other.squared_error,
            self.seconds + other.seconds,
        )

    def step(self, number: int) -> Step:
        return Step(
            number=number,
            residual=math.sqrt(self.squared_change.value or 0),
            psnr=self.squared_error.psnr,
            seconds=self.seconds,
        )


@dataclass
class Totals:
    steps: list[StepTotals] = field(default_factory=list)
    #: Of the final result.
    squared_error: Mean = Mean()
    similarity: Mean = Mean()
    ratio: Mean = Mean()
    #: For each calm block, its looks before and after.
    looks: list[tuple[float, float]] = field(default_factory=list)
    #: Of a denoising: the result less the observation, where white is 1.
    squared_change: Mean = Mean()
    defects: int = 0
    calls: int = 0
    denoiser_seconds: float = 0.0
    provider: str = ""
    #: Of a series: the part that each date has in the measurements of the final result.
    dates: list["Totals"] = field(default_factory=list)

    def _at(self, index: int) -> StepTotals:
        """Return the totals of one step. A tile that has stopped keeps its error, and is still."""
        if index < len(self.steps):
            return self.steps[index]
        pixels = self.steps[-1].squared_change.count if self.steps else 0
        return StepTotals(Mean(0, pixels), self.squared_error)

    def add(self, other: "Totals") -> None:
        count = max(len(self.steps), len(other.steps))
        self.steps = [self._at(index) + other._at(index) for index in range(count)]
        self.squared_error += other.squared_error
        self.squared_change += other.squared_change
        self.defects += other.defects
        self.similarity += other.similarity
        self.ratio += other.ratio
        self.looks += other.looks
        self.calls += other.calls
        self.denoiser_seconds += other.denoiser_seconds
        self.provider = other.provider or self.provider
        self.dates = self.dates or [Totals() for _ in other.dates]
        for date, more in zip(self.dates, other.dates, strict=False):
            date.add(more)

    def speckle(self) -> SpeckleCheck | None:
        if self.ratio.value is None:
            return None
        before, after = np.median(self.looks, 0).tolist() if self.looks else (None, None)
        return SpeckleCheck(ratio_mean=self.ratio.value, looks_before=before, looks_after=after)
