"""The inputs and output of a denoiser's ONNX file, and the metadata that describes it."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

from ered_onnx._text import printable
from ered_onnx.errors import ModelError

#: Version 2 adds blind models and warnings. A model with neither is written as version 1, which
#: older releases open.
FORMAT_VERSION = 2
PREFIX = "ered_onnx."

IMAGE = "image"  # float32 N×C×H×W, nominally in [0, 1]
SIGMA = "sigma"  # float32 N, in the units of IMAGE
CORRELATION = "correlation"  # float32 N×2, down and across; log-speckle models only
DENOISED = "denoised"  # float32 N×C×H×W

# Taken for a network that does not say: the side of its receptive field, and the least that the
# usual networks are trained for.
ASSUMED_FIELD, ASSUMED_SIGMA_MAX = 129, 50.0


@dataclass(frozen=True, kw_only=True)
class ModelInfo:
    """A model's description of itself. The runtime knows nothing else about an architecture.

    Parameters
    ----------
    architecture, channels, precision
        A name; 1 or 3; and "fp32" or "fp16".
    sigma_min, sigma_max
        The noise levels that it was trained for, on the 0–255 scale. Equal if there is only one.
    conditioning
        "sigma" if it is told the noise level, "fixed" if it knows only one, or "blind" if it finds
        the level in the image. Left out, it is one of the first two, as the range implies.
    size_multiple
        The network's total stride. Tiles start on its multiples, and sides are padded to one.
    receptive_field
        The side, in pixels, of the square of inputs that one output pixel depends on.
    noise
        "gaussian", or "log-speckle" for a model that takes and returns log intensity.
    source, source_sha256, licence
        Where the weights came from.
    schedule
        JSON: a schedule of the `fast` method for these weights. Empty selects the general one.
    calibration
        JSON: activation ranges for int8. Empty keeps every call in floating point.
    warning
        Why not to trust the model. Every restoration with it repeats this.

    Examples
    --------
    >>> from ered_onnx import Denoiser
    >>> info = Denoiser("ffdnet-color", "cpu").info
    >>> info.channels, info.sigma_max
    (3, 75.0)
    """

    architecture: str
    channels: int
    sigma_min: float
    sigma_max: float
    conditioning: str = ""
    size_multiple: int = 1
    receptive_field: int
    precision: str = "fp32"
    noise: str = "gaussian"
    source: str = ""
    source_sha256: str = ""
    licence: str = ""
    schedule: str = ""
    calibration: str = ""
    warning: str = ""

    def __post_init__(self) -> None:
        if self.channels not in (1, 3):
            raise ModelError(f"a model must have 1 or 3 channels, not {self.channels}")
        if not 0 <= self.sigma_min <= self.sigma_max < float("inf") or self.sigma_max == 0:
            raise ModelError(f"{self.sigma_min} to {self.sigma_max} is no range of noise levels")
        if self.size_multiple < 1 or self.receptive_field < 1:
            raise ModelError("a model's size multiple and receptive field must be at least 1")
        if self.noise not in ("gaussian", "log-speckle"):
            raise ModelError(f"unknown kind of noise '{self.noise}' in the model's metadata")
        if self.conditioning not in ("", "sigma", "fixed", "blind"):
            raise ModelError(f"unknown conditioning '{self.conditioning}' in the model's metadata")
        if self.conditioning != "blind":
            one_level = self.sigma_min == self.sigma_max
            object.__setattr__(self, "conditioning", "fixed" if one_level else "sigma")
        # It comes from a file, and is printed.
        object.__setattr__(self, "warning", printable(self.warning))

    @property
    def fixed_noise(self) -> bool:
        return self.conditioning == "fixed"

    def to_metadata(self) -> dict[str, str]:
        values = {field.name: str(getattr(self, field.name)) for field in fields(self)}
        values["format_version"] = str(2 if self.conditioning == "blind" or self.warning else 1)
        return {PREFIX + key: value for key, value in values.items() if value}

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str]) -> Self | None:
        """Read the description back. None means that another tool wrote the model."""
        version = metadata.get(PREFIX + "format_version")
        if version is None:
            return None
        if version not in map(str, range(1, FORMAT_VERSION + 1)):
            raise ModelError(
                f"the model has format version {version} and this release reads up to "
                f"{FORMAT_VERSION}: upgrade ered-onnx"
            )
        given: list[Any] = [field for field in fields(cls) if PREFIX + field.name in metadata]
        try:
            return cls(**{field.name: field.type(metadata[PREFIX + field.name]) for field in given})
        except (TypeError, ValueError) as error:
            raise ModelError(f"the model's metadata is damaged: {error}") from error


class Int8Sigmas(NamedTuple):
    """The least σ, with white at 1, at which each kind of call may run in int8."""

    early: float = 18 / 255
    draft: float = 12 / 255
    last: float = math.inf


@dataclass(frozen=True)
class Calibration:
    """The ranges of a model's activations and weights, from which its int8 form is made."""

    #: The largest magnitude in each channel of the tensors to quantise, by their names.
    peaks: Mapping[str, Any]
    largest_weight: int = 127

    @classmethod
    def of(cls, info: ModelInfo) -> Self:
        try:
            return cls(dict(json.loads(info.calibration or "{}")))
        except (TypeError, ValueError):
            return cls({})  # floating point serves all the same

    @property
    def image_to_image(self) -> bool:
        """Whether the first and last layers are quantised too, with weights fitted to int8."""
        return IMAGE in self.peaks

    @property
    def sigmas(self) -> Int8Sigmas:
        """The noise levels from which int8 may be used.

        Fitted weights make a quarter of the error of others, so less noise hides it.
        """
        return Int8Sigmas(5 / 255, 4 / 255, 6 / 255) if self.image_to_image else Int8Sigmas()
