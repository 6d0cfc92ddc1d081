"""Everything that is decided before the first tile: estimates, defaults and shared scalings."""

from dataclasses import dataclass, replace
from typing import Any, Self

from ered_onnx._physics.stabiliser import Stabiliser
from ered_onnx._records.observation import Observation
from ered_onnx._records.settings import Settings
from ered_onnx.likelihoods import Likelihood


@dataclass(frozen=True, kw_only=True)
class Plan:
    """For one observation. A task adds what it needs in a subclass, which must be picklable."""

    observation: Observation
    #: With nothing left open.
    settings: Settings
    estimated: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: Noise levels in the settings are multiplied by this for the solver.
    per_level: float = 1 / 255
    #: On the solver's scale, where the noise is not white and Gaussian.
    likelihood: Likelihood | None = None
    #: From the observation's values to those in which that noise is even, and the denoiser works.
    stabiliser: Stabiliser | None = None
    #: The plans of an image's channels or of a mosaic's planes, if each is restored on its own.
    parts: tuple["Plan", ...] = ()
    #: If above 0, `fast` repeats a stage until its change is this small, as a share of its σ.
    tolerance: float = 0.0
    #: The log odds that a tone curve came after the blur, if the PSF's estimate has found them.
    curve_odds: float | None = None
    #: The error of an estimated PSF, as a noise level where white is 255.
    kernel_error: float = 0.0
    #: Whether the image is returned as it came, because nothing was found that improves it.
    declined: bool = False
    #: Whether a step with the prior's second model follows the iterations.
    polished: bool = False
    #: Whether the model for speckle may run in int8.
    quantised: bool = False
    #: The side of square tiles, where the task knows better than the tiling what fits in memory.
    tile_side: int | None = None

    @property
    def steps(self) -> int:
        """How many iterates each tile has."""
        return (self.settings.iterations or 1) + self.polished

    @property
    def noise(self) -> float:
        """As the solver sees it."""
        return (self.settings.noise or 0) * self.per_level

    def choosing(self, **settings: Any) -> Self:
        return replace(self, settings=replace(self.settings, **settings))

    def estimating(self, **settings: Any) -> Self:
        """The same, for settings that were measured on the observation."""
        return replace(self.choosing(**settings), estimated=(*self.estimated, *settings))

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))
