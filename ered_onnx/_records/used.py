"""Between `Settings` and the record: what was asked, as entries, and what was used, as settings."""

from dataclasses import fields
from typing import Any

from ered_onnx._records.decisions import ENTRIES, Decisions
from ered_onnx._records.settings import PHOTON_NUMBERS, Settings

#: The settings that are entries of the record too.
SHARED = tuple(field.name for field in fields(Settings) if field.name in ENTRIES)
_DEFAULTS = {field.name: field.default for field in fields(Settings)}
# A run's settings have these only where they were given. Filled in, they would hold another image
# to what was found in this one.
_SWITCHES = (
    "strength", "nodata", "hot_pixels", "linear", "clipping", "overlays", "lamps", "mosaic",
    "separate_channels", "noise_model", "stripes", "interlaced", "exact_values",
)  # fmt: skip
#: The settings that `Run.estimated` can name, by their entries.
_MEASURED = {"psf": "kernel"} | {
    name: name for name in ("noise", *PHOTON_NUMBERS, "tone_curve", "looks", "correlation")
}


class UsedSettings(Settings):
    """A run's settings, with its estimates filled in. While they are unchanged they bring the run's
    record with them, so that on the same image they repeat it exactly."""

    # Not a field, so that `dataclasses.replace` and `vars` leave it behind.
    __slots__ = ("record",)
    record: Decisions

    def _check_camera(self) -> None:
        """Allow a level beside the camera's noise model: it is the one that was measured."""


def record_of(settings: Settings) -> Decisions | None:
    """Return the record that a run's unchanged settings bring with them."""
    return getattr(settings, "record", None)


def given_entries(asked: Settings) -> dict[str, Any]:
    """Return the entries that the user has decided, but for the PSF, which may need reading."""
    values = {name: getattr(asked, name) for name in SHARED}
    return {
        name: value
        for name, value in values.items()
        if value is not None
        and not (isinstance(value, str | int) and value in ("auto", _DEFAULTS[name]))
    }


def photon_numbers(decided: Decisions) -> dict[str, Any]:
    """Return the gain, offset and read noise: of the image, or as tuples those of its parts."""
    if decided.series or decided.likelihood or not decided.parts:
        return {name: getattr(decided, name) for name in PHOTON_NUMBERS}
    each = [
        # White noise is photon noise with no gain.
        (0.0, 0.0, float(f"{(part.noise or 0) * (part.noise_range or 0) / 255:.6g}"))
        if part.gain is None
        else [getattr(part, name) for name in PHOTON_NUMBERS]
        for part in decided.parts
    ]
    return dict(zip(PHOTON_NUMBERS, zip(*each, strict=True), strict=True))


def used_settings(decided: Decisions) -> UsedSettings:
    """Show a record as the settings of its run."""
    values = {name: getattr(decided, name) for name in SHARED if not decided.is_open(name)}
    for name in _SWITCHES:
        if decided.origins.get(name) != "user":
            values.pop(name, None)
    values |= photon_numbers(decided) | {"task": decided.task}
    if values["gain"] is not None:
        values["noise_model"] = "photon"
    if decided.mosaic:
        values["mosaic"] = True
    settings = UsedSettings(**values, kernel=decided.psf.as_setting() if decided.psf else None)
    object.__setattr__(settings, "record", decided)
    return settings


def estimated_settings(decided: Decisions) -> tuple[str, ...]:
    """Return the names of the settings that were measured on the image."""
    origins = decided.origins
    names = [_MEASURED[x] for x in origins if x in _MEASURED and origins[x] == "estimate"]
    if not decided.series:
        for part in decided.parts:
            measured = {*estimated_settings(part)}
            names += PHOTON_NUMBERS if "noise" in measured else sorted(measured, key=_order)
    return tuple(dict.fromkeys(names))


def _order(name: str) -> int:
    return [*_MEASURED.values()].index(name)
