"""An image and its record, ready to be cut into tiles."""

from dataclasses import dataclass, replace
from typing import Any, Self

from ered_onnx._notes import Note
from ered_onnx._physics.stabiliser import Stabiliser
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx.likelihoods import Likelihood


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All but the observation's values follows from `decided`. A task adds what it needs in a
    subclass, which must be picklable."""

    #: It reads the values as was decided.
    observation: Observation
    decided: Decisions
    #: Those of the files, which are told after the record's own.
    notes: tuple[Note, ...] = ()
    #: On the solver's scale, where the noise is not white and Gaussian.
    likelihood: Likelihood | None = None
    #: From the observation's values to those in which that noise is even, and the denoiser works.
    stabiliser: Stabiliser | None = None
    #: The plans of an image's channels or of a mosaic's planes, if each is restored on its own.
    parts: tuple["Plan", ...] = ()
    #: The whole image's height and width, which a PSF that varies spans.
    frame: tuple[int, ...] = ()
    #: The side of square tiles, where the task knows better than the tiling what fits in memory.
    tile_side: int | None = None
    #: How much the image varies in its calm parts, where white is 1, if it is to be denoised.
    grain: float | None = None

    @property
    def steps(self) -> int:
        """How many iterates each tile has."""
        return (self.decided.iterations or 1) + self.decided.polished

    @property
    def noise(self) -> float:
        """The noise's standard deviation as the solver sees it, with white at 1."""
        return (self.decided.noise or 0) * self.decided.per_level

    def varied(self, **entries: Any) -> Self:
        """Return the plan for a piece of the work that has other values in these entries."""
        return replace(self, decided=replace(self.decided, **entries))

    def noting(self, *notes: Note) -> Self:
        return replace(self, notes=(*self.notes, *notes))
