"""A record of decisions as JSON, and back. Floats keep every bit."""

import math
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from ered_onnx._notes import Note
from ered_onnx._physics.psf import KINDS, Psf
from ered_onnx._physics.volume.psf import VolumePsf
from ered_onnx._records.decisions import ENTRIES, Decisions, Origin

_LARGEST = 1e39  # a little above single precision's range, whose ends are used to mark nodata
_KEYS = {name: name.rstrip("_") for name in ENTRIES}
_NAMES = {key: name for name, key in _KEYS.items()}
_hints = cache(get_type_hints)


def entries_as_json(decided: Decisions) -> dict[str, dict[str, Any]]:
    """Return the value and the origin of each settled entry, by its name."""
    return {
        _KEYS[name]: {"value": _encoded(getattr(decided, name)), "origin": origin}
        for name, origin in decided.origins.items()
    }


def record_as_json(decided: Decisions) -> dict[str, Any]:
    notes = [{"code": note.code, "text": note, "doubt": note.doubt} for note in decided.notes]
    return {"decisions": entries_as_json(decided), "image": decided.image, "decision_notes": notes}


def record_from_json(stored: dict[str, Any]) -> Decisions:
    """Read what `record_as_json` wrote. Anything else raises a ValueError that names the entry."""
    entries = stored["decisions"]
    decided = Decisions(task=_decoded(str, entries["task"]["value"]))
    for key, entry in entries.items():
        if key not in _NAMES:
            raise ValueError(f"it has an unknown decision, {key}: upgrade ered-onnx")
        try:
            value = _decoded(_hints(Decisions)[_NAMES[key]], entry["value"])
            decided = decided.settling(_decoded(Origin, entry["origin"]), **{_NAMES[key]: value})
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"its decision {key} is damaged: {error}") from error
    notes = tuple(
        Note(_decoded(str, x["code"]), _decoded(str, x["text"]), _decoded(bool, x["doubt"]))
        for x in stored.get("decision_notes", ())
    )
    return replace(decided, notes=notes, image=_decoded(str, stored.get("image", "")))


def _encoded(value: Any) -> Any:
    if isinstance(value, Decisions):
        return record_as_json(value)
    if isinstance(value, Psf):
        return value.to_json()
    if isinstance(value, tuple):
        return [_encoded(each) for each in value]
    if isinstance(value, str | int | float | None):
        return value
    if hasattr(value, "tolist"):  # one of NumPy's scalars
        return value.tolist()
    if is_dataclass(value) and type(value).__module__.startswith("ered_onnx._"):
        return {x.name: _encoded(getattr(value, x.name)) for x in fields(value)}
    return type(value).__qualname__  # an object of the user's, which no file can hold


def _decoded(kind: Any, value: Any) -> Any:
    """Turn a value from JSON into one of this type, or raise a ValueError."""
    form, arguments = get_origin(kind), get_args(kind)
    if form in (Union, UnionType):
        *others, last = sorted(arguments, key=lambda each: each is not NoneType)
        for each in others:
            with suppress(ValueError):
                return _decoded(each, value)
        return _decoded(last, value)
    if form is tuple and isinstance(value, list | tuple):
        kinds = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return tuple(_decoded(*pair) for pair in zip(kinds, value, strict=True))
    if form is Literal and value in arguments:
        return value
    if kind is Any:
        return _decoded(str | None, value)
    if kind is float and type(value) in (int, float) and math.fabs(value) < _LARGEST:
        return float(value)
    if kind is type(value) and kind in (bool, int, str, NoneType):
        return value
    if isinstance(value, dict):
        if kind is Decisions:
            return record_from_json(value)
        if kind is Psf:
            return (KINDS | {VolumePsf.kind: VolumePsf})[value["kind"]].from_json(value)
        if isinstance(kind, type) and is_dataclass(kind):
            return kind(**{name: _decoded(_hints(kind)[name], x) for name, x in value.items()})
    if hasattr(kind, "_fields") and isinstance(value, list | tuple):
        return kind(*(_decoded(*pair) for pair in zip(_hints(kind).values(), value, strict=True)))
    raise ValueError(f"it cannot be {str(value)[:40]}")
