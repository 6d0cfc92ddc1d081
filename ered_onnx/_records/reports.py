"""Reading `from_report`: the records of an earlier run, and the options that it was given."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ered_onnx._physics.psf import Psf, psf_of
from ered_onnx._records.choices import PER_CHANNEL, VOLUME_OPTIONS
from ered_onnx._records.decisions import INSTRUMENT, METHOD, Decisions
from ered_onnx._records.record_json import record_as_json, record_from_json
from ered_onnx._records.results import Run
from ered_onnx._records.settings import PHOTON_NUMBERS, Settings
from ered_onnx._records.used import SHARED, given_entries, record_of, used_settings
from ered_onnx.errors import InputError
from ered_onnx.operators import Operator

FORMAT_VERSION = 1
MOST_BYTES = 512 << 20
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class EarlierRun:
    """The records of an earlier command, each with the name of its page."""

    name: str
    pages: tuple[tuple[str, Decisions], ...] = field(repr=False)

    @property
    def task(self) -> str:
        return self.pages[0][1].task

    def digest(self) -> str:
        """Return a hash of all that the report can decide."""
        content = [(page, record_as_json(record)) for page, record in self.pages]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def read_report(source: Any) -> EarlierRun:
    """Read a report's file or its parsed JSON, a `Run`, or the runs of a file by their pages."""
    if isinstance(source, EarlierRun):
        return source
    source = {"": source} if isinstance(source, Run) else source
    if isinstance(source, Mapping) and source and all(isinstance(x, Run) for x in source.values()):
        records = {page: record_of(run.settings) for page, run in source.items()}
        if pages := tuple((page, record) for page, record in records.items() if record):
            return EarlierRun("the earlier run", pages)
    if not isinstance(source, str | os.PathLike | Mapping):
        raise InputError(f"from_report takes a report's file or a Run, not {type(source).__name__}")
    name = "the report" if isinstance(source, Mapping) else os.fsdecode(source)
    try:
        return EarlierRun(
            name, _pages(source if isinstance(source, Mapping) else _parsed(Path(name)))
        )
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    except (InputError, *_DAMAGE) as error:
        said = isinstance(error, InputError | ValueError)
        cause = error if said else "it is damaged, or is not from --report"
        raise InputError(f"cannot use {name}: {cause}") from error


def _parsed(path: Path) -> Any:
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ValueError(f"a report may have up to {MOST_BYTES >> 20} MiB")
    try:
        return json.loads(content)  # which takes UTF-16 and a byte order mark too
    except ValueError as error:
        raise ValueError(f"it is not the JSON of --report ({error})") from error


def _pages(report: Mapping[str, Any]) -> tuple[tuple[str, Decisions], ...]:
    if report["format_version"] > FORMAT_VERSION:
        raise ValueError("it is from a later release: upgrade ered-onnx")
    if not report["runs"]:
        raise ValueError("it holds no run")
    pages = []
    for run in report["runs"]:
        record = record_from_json(run) if "decisions" in run else _from_settings(run)
        _check(record)
        pages.append((str(run.get("page", "")), record))
    return tuple(pages)


def _check(record: Decisions) -> None:
    """Refuse a record whose values no run could have had."""
    own = isinstance(record.transform, str) and record.origins.get("transform") == "user"
    used_settings(record.without(["transform"]) if own else record)
    for name in ("full_scale", "noise_range", "photon_white", "ceiling"):
        if (value := getattr(record, name)) is not None and not value > 0:
            raise ValueError(f"its decision {name} must be above 0")
    if record.parts and not record.series and len(record.parts) != (4 if record.mosaic else 3):
        raise ValueError("its parts are not one for each channel")
    for part in record.parts:
        _check(part.over(record.without(("parts", "noise_model", *PHOTON_NUMBERS))))


def _from_settings(run: Mapping[str, Any]) -> Decisions:
    """Make a record of a run of release 1.2.0 or earlier, which wrote its settings and no more."""
    stored = {name: run["settings"].get(name.rstrip("_")) for name in SHARED}
    stored = {name: value for name, value in stored.items() if value is not None}
    # They went in the report as they were used, and are checked here as if they were given.
    checked = Settings(**stored)
    values = {name: getattr(checked, name) for name in stored}
    if (kernel := run["settings"].get("kernel_grid") or run["settings"]["kernel"]) is not None:
        values["psf"] = psf = psf_of(np.array(kernel, np.float64))
        values["declined"] = "kernel" in run["estimated"] and not psf.blurs and not checked.scale
    if checked.gain is not None and "noise" not in run["estimated"]:
        values.pop("noise", None)  # it followed from the photon numbers
    if any("looks like a camera's" in note for note in run["notes"]) and checked.task == "denoise":
        values["noise_model"] = "camera"
        del values["noise"]  # one level does not describe it, so it is measured again
    if checked.black is not None and checked.white is not None:
        values["noise_range"] = checked.white - checked.black
    if "mosaic" not in values and any(isinstance(values.get(x), tuple) for x in PHOTON_NUMBERS):
        values["separate_channels"] = True
    # Nothing tells a level that was given from one that was found, and most were found.
    found = {"black", "white", "declined", *(x for group in INSTRUMENT.values() for x in group)}
    asked = {name: value for name, value in values.items() if name not in found}
    return Decisions(task=checked.task).settling("user", **asked).settling("report", **values)


def is_same(value: Any, other: Any) -> bool:
    """Tell whether two values of an entry agree."""
    if isinstance(value, Psf) and isinstance(other, Psf):
        alike = (
            value.kernel.shape == other.kernel.shape and value.values.shape == other.values.shape
        )
        return alike and np.allclose(value.values, other.values, rtol=0, atol=1e-12)
    return value is other or bool(value == other)


def with_report(asked: Settings) -> Settings:
    """Read the settings' report, and add the options of its run that today's leave open."""
    if asked.from_report is None or isinstance(asked.from_report, EarlierRun):
        return asked
    report = read_report(asked.from_report)
    if report.task != asked.task:
        raise InputError(f"{report.name} is of --task {report.task}, and not of {asked.task}")
    record, today = report.pages[0][1], given_entries(asked)
    changed = {name for name, value in today.items() if not is_same(value, getattr(record, name))}
    changed |= {name for name in SHARED if getattr(asked, name) == "auto"}
    if asked.kernel is not None or (asked.scale or record.scale) != record.scale:
        changed.add("psf")
    outdated = {x for group in INSTRUMENT.values() if changed & {*group} for x in group}
    outdated -= {*VOLUME_OPTIONS} if asked.kernel is None else set()
    outdated |= {*METHOD} if "method" in changed else set()
    theirs = {name for name, origin in record.origins.items() if origin == "user"} - outdated
    if record.volume:  # each channel takes these from its own record
        theirs = theirs - {"psf", *PER_CHANNEL} | {"volume"}
    options = {name: getattr(record, name) for name in theirs.intersection(SHARED) - today.keys()}
    if record.psf and "psf" in theirs:
        options["kernel"] = record.psf.as_setting()
    return replace(asked, **options, from_report=report)


def as_settings(task: str | Settings | Operator, options: dict[str, Any]) -> Settings:
    """Make the settings that the arguments of `restore` and its kin stand for."""
    if unknown := options.keys() - {field.name for field in fields(Settings)}:
        raise InputError(f"there is no setting called {', '.join(sorted(unknown))}")
    if isinstance(task, Settings):
        return with_report(replace(task, **options) if options else task)
    if hasattr(task, "forward") or hasattr(task, "adjoint"):
        task, options = "operator", options | {"operator": task}
    return with_report(Settings(task=task, **options))
