"""Read and check the value of a single setting, as a user typed or passed it."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import Any

from ered_onnx._records import choices
from ered_onnx._records.kernel_source import checked_kernel
from ered_onnx.errors import InputError


def flag(name: str) -> str:
    return "--" + name.rstrip("_").replace("_", "-")


def checked_number(name: str, value: object, kind: type, least: float, most: float) -> Any:
    numeric = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
    if numeric and least <= kind(value) <= most:
        return kind(value)
    what = "a whole number" if kind is int else "a number"
    if least < 0:
        bounds = "of at most 30 digits"
    elif most >= 1e12 and not (numeric and most < kind(value) < math.inf):
        bounds = "above 0" if least else "from 0 up"
    else:
        bounds = f"from {least:g} to {most:g}"
    raise InputError(f"{flag(name)} must be {what} {bounds}, not {value}")


def _typed(name: str, value: Any) -> Any:
    """Read numbers that are given as they were printed, such as "0.5/0.4/0.6"."""
    if not isinstance(value, str):
        return value
    try:
        return choices.typed_numbers(value, float)
    except ValueError:
        raise InputError(f"{flag(name)} must be a number, not {value}") from None


def _correlation(value: Any) -> tuple[float, float]:
    value = _typed("correlation", value)
    pair = tuple(value) if hasattr(value, "__iter__") else (value, value)
    if len(pair) != 2:
        raise InputError("--correlation takes one number, or two: down and across")
    down, across = (checked_number("correlation", part, float, 0, 0.95) for part in pair)
    return down, across


def _for_channels(name: str, least: float, value: Any, most: float = 1e30) -> Any:
    """Check a setting that is one number, or one for each channel."""
    value = _typed(name, value)
    several = hasattr(value, "__len__") and getattr(value, "ndim", True)
    numbers = [checked_number(name, x, float, least, most) for x in (value if several else [value])]
    if not 0 < len(numbers) <= choices.MOST_CHANNELS:
        raise InputError(f"{flag(name)} takes one number, or one for each channel")
    return tuple(numbers) if numbers[1:] else numbers[0]


def _voxel(name: str, value: Any) -> tuple[float, ...]:
    sides = _typed(name, value)
    if not hasattr(sides, "__len__") or len(sides) not in (2, 3):
        raise InputError(f"{flag(name)} takes Z,XY or Z,Y,X in nm, such as 300,130")
    return tuple(checked_number(f"{name}, which is in nm,", side, float, 5, 1e6) for side in sides)


def _region(value: Any) -> tuple[int, ...]:
    with suppress(ValueError, TypeError):
        numbers = choices.typed_numbers(value, int) if isinstance(value, str) else tuple(value)
        whole = len(numbers) == 4 and all(isinstance(x, Integral) and int(x) >= 0 for x in numbers)
        if whole and min(numbers[2:]) >= 32:
            return tuple(map(int, numbers))
    raise InputError(f"--noise-region takes X,Y,W,H in pixels, with sides from 32 up, not {value}")


def _nodata(value: Any) -> float | str:
    if isinstance(value, str) and value.lower() in ("auto", "none"):
        return value.lower()
    return float(checked_number("nodata", _typed("nodata", value), float, -3.5e38, 3.5e38))


def _kernel(value: Any) -> Any:
    return None if isinstance(value, str) and value.lower() == "auto" else checked_kernel(value)


def _tone_curve(value: Any) -> str | float:
    if isinstance(value, str):
        if value.lower() in choices.TONE_CURVES:
            return value.lower()
        try:
            value = float(value)
        except ValueError:
            words = ", ".join(choices.TONE_CURVES)
            raise InputError(f"unknown tone curve {value!r}: use {words} or a gamma") from None
    return checked_number("tone_curve", value, float, 1, 4)


PARSERS: dict[str, Callable[[Any], Any]] = {
    "kernel": _kernel,
    "nodata": _nodata,
    "noise_region": _region,
    "correlation": _correlation,
    "tone_curve": _tone_curve,
    "voxel_size": partial(_voxel, "voxel_size"),
    "psf_voxel_size": partial(_voxel, "psf_voxel_size"),
    "wavelength": partial(_for_channels, "wavelength", 200, most=2000),
    "excitation": partial(_for_channels, "excitation", 200, most=2000),
    "pinhole": partial(_for_channels, "pinhole", 0.01, most=20),
    "gain": partial(_for_channels, "gain", 0),
    "offset": partial(_for_channels, "offset", -1e30),
    "read_noise": partial(_for_channels, "read_noise", 0),
}
