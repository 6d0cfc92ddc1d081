"""What the user asks for, checked once."""

import math
import os
from dataclasses import dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from ered_onnx._physics import kernels
from ered_onnx._restoration import choices
from ered_onnx._types import Array
from ered_onnx.errors import InputError
from ered_onnx.transforms import Transform, named

_LINEAR, _PICTURES = ("deblur", "sr"), ("deblur", "sr", "denoise")
_GRADIENT = ("ered", "red", "snore", "annealed-snore")

_CHOICES = {
    "task": choices.TASKS,
    "method": choices.METHODS,
    "boundary": choices.BOUNDARIES,
    "sar": choices.UNITS,
    "quality": choices.QUALITIES,
    "preset": choices.PRESETS,
}
# A number's type, and its least and greatest value.
_RANGES: dict[str, tuple[type, float, float]] = {
    "noise": (float, 0, 1e12),
    "scale": (int, 2, 8),
    "looks": (float, 0.1, 10_000),
    "white": (float, 1e-30, 1e30),
    "iterations": (int, 1, 100_000),
    "step": (float, 1e-12, 1e12),
    "decay": (float, 0, 1),
    "lambda_": (float, 0, 1e12),
    "final_lambda": (float, 0, 1e12),
    "sigma": (float, 0, 1e12),
    "final_sigma": (float, 0, 1e12),
    "seed": (int, 0, 2**64),
    "tile": (int, 16, 1_000_000),
}
_FOR_TASKS = {
    "kernel": _LINEAR,
    "boundary": _LINEAR,
    "noise": _PICTURES,
    "white": _PICTURES,
    "scale": ("sr",),
    "looks": ("despeckle",),
    "correlation": ("despeckle",),
    "sar": ("despeckle",),
    "quality": (*_LINEAR, "despeckle"),
}
_FOR_METHODS = {
    "quality": ("fast",),
    "step": _GRADIENT,
    "decay": _GRADIENT,
    "preset": _GRADIENT,
    "final_sigma": ("annealed-snore",),
    "final_lambda": ("annealed-snore",),
}
#: The methods that are Algorithm 1 with one particular transformation.
FIXED_TRANSFORMS = {"red": "none", "snore": "noise", "annealed-snore": "noise"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """A restoration's settings, named as on the command line. None means chosen for you."""

    #: "deblur", "sr", "despeckle" or "denoise".
    task: str
    #: An array, a file, or a specification such as "gaussian:1.6". It is stored as an array with
    #: sum 1 and odd sides.
    kernel: Any = None
    #: The noise's standard deviation, where white is 255.
    noise: float | None = None
    #: "open" or "periodic".
    boundary: str | None = None
    scale: int | None = None
    #: The stored value that stands for white, such as 4095.
    white: float | None = None
    looks: float | None = None
    #: The correlation of neighbouring speckle intensities: one number, or (down, across).
    correlation: Any = None
    #: "amplitude", "intensity" or "db".
    sar: str | None = None
    #: "fast", "ered", "red", "snore" or "annealed-snore".
    method: str = "fast"
    #: "default" or "draft".
    quality: str | None = None
    transform: str | Transform | None = None
    #: The paper's values for "gs-drunet", "drunet", "dncnn" or "gs-sar".
    preset: str | None = None
    iterations: int | None = None
    #: δ. Step k has the size δ / k^decay.
    step: float | None = None
    decay: float | None = None
    lambda_: float | None = None
    #: The denoiser's σ, where white is 255.
    sigma: float | None = None
    final_lambda: float | None = None
    final_sigma: float | None = None
    seed: int = 0
    #: The side of a tile in the result, without its overlap.
    tile: int | None = None

    def __post_init__(self) -> None:
        given = {f.name: getattr(self, f.name) for f in fields(self)}
        required = ("task", "method", "seed")
        given = {k: v for k, v in given.items() if v is not None or k in required}
        for name, value in given.items():
            if name in _CHOICES and not (isinstance(value, str) and value in _CHOICES[name]):
                raise InputError(f"unknown {name} {value!r}: use {', '.join(_CHOICES[name])}")
        for name, value in given.items():
            for kind, table in (("task", _FOR_TASKS), ("method", _FOR_METHODS)):
                if name in table and given[kind] not in table[name]:
                    raise InputError(
                        f"{flag(name)} does not apply to --{kind} {given[kind]}, "
                        f"only to {', '.join(table[name])}"
                    )
            if name in _RANGES:
                object.__setattr__(self, name, _number(name, value, *_RANGES[name]))
        self._check_method()
        if self.task == "deblur" and self.kernel is None:
            raise InputError("deblurring needs --kernel: a file, or a shape such as gaussian:1.6")
        if self.kernel is not None:
            object.__setattr__(self, "kernel", _kernel(self.kernel))
        if self.correlation is not None:
            object.__setattr__(self, "correlation", _correlation(self.correlation))

    def _check_method(self) -> None:
        if self.transform is not None:
            transform, fixed = named(self.transform), FIXED_TRANSFORMS.get(self.method)
            if fixed and type(transform) is not type(named(fixed)):
                raise InputError(f"{self.method} has --transform {fixed}; for another use ered")
            if self.method == "fast" and self.task != "denoise" and not transform.isometry:
                raise InputError("a --transform that adds noise needs --method ered, not fast")
        if self.method != "fast":
            return
        if self.task == "denoise":
            if self.lambda_ is not None:
                raise InputError("--lambda does not apply to denoising with the fast method")
        elif (self.sigma is None) != (self.lambda_ is None) or self.lambda_ == 0:
            raise InputError(
                "the fast method picks σ and λ itself: give both --sigma and a positive --lambda "
                "to hold them constant, or use --method ered"
            )


def scale_of(settings: Settings) -> int:
    """How many times larger the result is than the observation."""
    return settings.scale or (2 if settings.task == "sr" else 1)


def flag(name: str) -> str:
    return "--" + name.rstrip("_").replace("_", "-")


def _number(name: str, value: object, kind: type, least: float, most: float) -> Any:
    numeric = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
    if numeric and least <= kind(value) <= most:
        return kind(value)
    what = "a whole number" if kind is int else "a number"
    if most >= 1e12 and not (numeric and most < kind(value) < math.inf):
        bounds = "above 0" if least else "from 0 up"
    else:
        bounds = f"from {least:g} to {most:g}"
    raise InputError(f"{flag(name)} must be {what} {bounds}, not {value}")


def _correlation(value: Any) -> tuple[float, float]:
    pair = tuple(value) if hasattr(value, "__iter__") else (value, value)
    if len(pair) != 2:
        raise InputError("--correlation takes one number, or two: down and across")
    down, across = (_number("correlation", part, float, 0, 0.95) for part in pair)
    return down, across


def _kernel(value: Any) -> Array:
    if isinstance(value, str | os.PathLike):
        name = os.fspath(value)
        value = None if os.path.isfile(name) else kernels.from_specification(name)  # noqa: PTH113
        if value is None:
            if not Path(name).suffix and not os.path.exists(name):  # noqa: PTH110
                shapes = ", ".join(usage for _, usage in kernels.SHAPES.values())
                raise InputError(f"the kernel '{name}' is neither a file nor one of {shapes}")
            from ered_onnx._files.kernels import read_kernel

            value = read_kernel(name)
    kernel = kernels.normalised(value)
    kernel.flags.writeable = False
    return kernel
