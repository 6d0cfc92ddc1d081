"""How a record gets filled: a task lists its rules, and each fills its own entries in turn."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar

from ered_onnx._records.decisions import Decisions
from ered_onnx._records.observation import Observation
from ered_onnx._records.settings import Settings
from ered_onnx._types import Denoise

_Case = TypeVar("_Case", bound="Case")
_Found = TypeVar("_Found")


@dataclass(kw_only=True, eq=False)
class Case:
    """One image while its record is being filled. A task adds what it has read in a subclass."""

    #: As it was read.
    observation: Observation
    asked: Settings
    denoiser: Denoise
    #: All that has been decided so far. Only `decide` replaces it.
    decided: Decisions
    measurements: dict[Callable[..., Any], Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Rule:
    """A function from a case to its record with more entries settled, and which those may be."""

    entries: tuple[str, ...]
    function: Callable[[Any], Decisions | None]


def fills(*entries: str) -> Callable[[Callable[[Any], Decisions | None]], Rule]:
    """Make a function the one rule that settles these entries. With none, it is a check."""
    return lambda function: Rule(entries, function)


def measurement(measure: Callable[[_Case], _Found]) -> Callable[[_Case], _Found]:
    """Have a function run once for each case, when a rule first asks, since several rules may."""

    @wraps(measure)
    def once(case: _Case) -> _Found:
        if measure not in case.measurements:
            case.measurements[measure] = measure(case)
        return case.measurements[measure]

    return once


def decide(case: Case, rules: Iterable[Rule]) -> Decisions:
    """Apply the rules in order, passing over those whose entries are all settled already."""
    for rule in rules:
        before = case.decided
        if not rule.entries or any(map(before.is_open, rule.entries)):
            case.decided = rule.function(case) or before
            assert case.decided.origins.keys() - before.origins.keys() <= {*rule.entries}
    return case.decided
