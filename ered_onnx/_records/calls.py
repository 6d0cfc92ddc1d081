"""One call of the denoiser in a fitted schedule."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Call:
    #: A shipped model's name, or "" for the run's own model.
    model: str = ""
    #: Whether it, and the data step before it, work on the image at half size.
    half_size: bool = False
    #: The σ, where white is 1, from which it may run in int8. None if it never may.
    int8_from: float | None = None
