"""What a denoiser's ONNX file promises, and how its metadata says so."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from ered_onnx.errors import ModelError

FORMAT_VERSION = 1
PREFIX = "ered_onnx."

IMAGE = "image"  # float32 N×C×H×W, nominally in [0, 1]
SIGMA = "sigma"  # float32 N, in the units of IMAGE
CORRELATION = "correlation"  # float32 N×2, down and across; log-speckle models only
DENOISED = "denoised"  # float32 N×C×H×W


@dataclass(frozen=True, kw_only=True)
class ModelInfo:
    """A model's description of itself. The runtime knows nothing else about an architecture."""

    architecture: str
    channels: int
    #: The noise levels it was trained for, on the 0–255 scale. Equal for a fixed-noise model.
    sigma_min: float
    sigma_max: float
    #: The network's coarsest grid. Tiles start on it, and sides are padded to it.
    size_multiple: int = 1
    #: The side, in pixels, of the square of inputs that one output pixel depends on.
    receptive_field: int
    precision: str = "fp32"
    #: "gaussian", or "log-speckle" for a model that takes and returns log intensity.
    noise: str = "gaussian"
    source: str = ""
    source_sha256: str = ""
    licence: str = ""
    #: JSON: a `fast` schedule fitted for these weights. Empty selects the general one.
    schedule: str = ""
    #: JSON: activation ranges for an int8 graph. Empty keeps every call in floating point.
    calibration: str = ""

    def __post_init__(self) -> None:
        if self.channels not in (1, 3):
            raise ModelError(f"a model must have 1 or 3 channels, not {self.channels}")
        if not 0 <= self.sigma_min <= self.sigma_max < float("inf") or self.sigma_max == 0:
            raise ModelError(f"{self.sigma_min} to {self.sigma_max} is no range of noise levels")
        if self.size_multiple < 1 or self.receptive_field < 1:
            raise ModelError("a model's size multiple and receptive field must be at least 1")
        if self.noise not in ("gaussian", "log-speckle"):
            raise ModelError(f"unknown kind of noise '{self.noise}' in the model's metadata")

    @property
    def fixed_noise(self) -> bool:
        return self.sigma_min == self.sigma_max

    def to_metadata(self) -> dict[str, str]:
        values = {field.name: str(getattr(self, field.name)) for field in fields(self)}
        values["format_version"] = str(FORMAT_VERSION)
        return {PREFIX + key: value for key, value in values.items() if value}

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str]) -> Self | None:
        """Read the description back. None means that another tool wrote the model."""
        version = metadata.get(PREFIX + "format_version")
        if version is None:
            return None
        if version != str(FORMAT_VERSION):
            raise ModelError(
                f"the model has format version {version} and this release reads "
                f"{FORMAT_VERSION}: upgrade ered-onnx"
            )
        parsers: dict[str, Any] = {field.name: field.type for field in fields(cls)}
        try:
            return cls(
                **{
                    name: parse(metadata[PREFIX + name])
                    for name, parse in parsers.items()
                    if PREFIX + name in metadata
                }
            )
        except (TypeError, ValueError) as error:
            raise ModelError(f"the model's metadata is damaged: {error}") from error
