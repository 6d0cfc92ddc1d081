"""What a restoration hands back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ered_onnx._records.record_json import entries_as_json
from ered_onnx._records.settings import Settings
from ered_onnx._records.used import record_of
from ered_onnx._types import Array


@dataclass(frozen=True, kw_only=True)
class Step:
    """One iteration."""

    #: Counted from 1.
    number: int
    #: The root mean square of the change: in images whose white is 1, or in log intensity.
    residual: float
    #: Against the reference, if there is one.
    psnr: float | None
    seconds: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Progress(Step):
    """What a callback is told after each step. A large image has steps for each of its tiles."""

    steps: int
    #: The tile's part of the result so far, as floats.
    image: Array
    #: Counted from 1.
    tile: int
    tiles: int


@dataclass(frozen=True, kw_only=True)
class SpeckleCheck:
    """How a despeckling fared, without a reference."""

    #: The mean of input intensity over output intensity. Pure speckle has 1.
    ratio_mean: float
    #: Mean² over variance of the intensity in the calmest blocks, before and after.
    looks_before: float | None
    looks_after: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """The record of restoring one image, page or band."""

    #: As they were used, with the estimates filled in. On the same image they repeat the run.
    settings: Settings
    #: The names of the settings that were measured on the image.
    estimated: tuple[str, ...]
    #: What a user would want to be told.
    notes: tuple[str, ...]
    #: The model's file name, its SHA-256, and the execution provider. Empty for a function.
    model: str
    model_sha256: str
    provider: str
    #: The same of the model that polished a despeckling, if one did.
    second_model: str
    second_model_sha256: str
    steps: tuple[Step, ...]
    tiles: int
    #: Calls of the denoiser, over all tiles.
    calls: int
    seconds: float
    denoiser_seconds: float
    psnr: float | None
    ssim: float | None
    speckle: SpeckleCheck | None
    #: "restored"; "doubtful" if a note gives a reason to distrust the result; or "unchanged" if
    #: the image came back as it was, or was only resized.
    outcome: str = "restored"

    @property
    def note_codes(self) -> tuple[str, ...]:
        """The code of each note, which stays the same when its words change."""
        return tuple(getattr(note, "code", "") for note in self.notes)

    @property
    def decisions(self) -> dict[str, dict[str, Any]]:
        """The "value" and the "origin" of all that was decided, as a report has them."""
        record = record_of(self.settings)
        return entries_as_json(record) if record else {}


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Run):
    """A restored image with its record. `numpy.asarray` takes it for the image."""

    image: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.image, dtype, copy=copy)
