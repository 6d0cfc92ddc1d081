"""The JSON of `--report`."""

import json
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from ered_onnx import __version__
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._jobs.file import FileOutcome
from ered_onnx._jobs.ledger import RecordedOutput, recorded_outputs
from ered_onnx._physics.kernel_grid import grid_of
from ered_onnx._records.kernel_source import loaded_kernel
from ered_onnx._records.record_json import record_as_json
from ered_onnx._records.reports import FORMAT_VERSION
from ered_onnx._records.results import Run
from ered_onnx._records.settings import Settings
from ered_onnx._records.used import record_of
from ered_onnx.errors import OutputError


def settings_as_json(settings: Settings) -> dict[str, Any]:
    values = {name.rstrip("_"): value for name, value in vars(settings).items()}
    del values["from_report"]
    if settings.kernel is not None:
        values["kernel"] = settings.kernel.tolist()
    if (grid := grid_of(loaded_kernel(settings.kernel)[0])) is not None:
        values["kernel_grid"] = grid.tolist()
    if not isinstance(settings.transform, str | None):
        values["transform"] = type(settings.transform).__qualname__
    return values


def _number(value: str | float) -> float | None:
    """Return a float, or None for infinity, which JSON lacks and a perfect result's PSNR is."""
    return float(value) if math.isfinite(float(value)) else None


def _finite(values: Mapping[str, Any]) -> dict[str, Any]:
    return {k: _number(v) if isinstance(v, float) else v for k, v in values.items()}


def run_as_json(run: Run) -> dict[str, Any]:
    record = record_of(run.settings)
    return _finite(vars(run)) | {
        "note_codes": run.note_codes,
        "settings": settings_as_json(run.settings),
        "steps": [_finite(asdict(step)) for step in run.steps],
        "speckle": _finite(asdict(run.speckle)) if run.speckle else None,
        **(record_as_json(record) if record else {}),
    }


def _earlier_runs(path: Path) -> list[dict[str, Any]]:
    """The runs in an existing report at `path`, or [] if the file is not a report."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        report = json.loads(path.read_bytes(), parse_float=_number, parse_constant=_number)
        if "ered_onnx" in report and report["format_version"] > FORMAT_VERSION:
            raise OutputError(f"{path} is from a later release: upgrade ered-onnx, or move it away")
        return [run for run in report["runs"] if isinstance(run["output"], str)]
    return []


def _names(outcome: FileOutcome) -> dict[str, str]:
    return {"input": str(outcome.source), "output": str(outcome.target)}


class Report:
    """Collects outcomes, and writes them to `path` (unless None) when its `with` block ends.

    `folder` is a batch's output folder. A batch's report is written even after an interruption,
    and keeps the earlier report's runs for the outputs that were not remade.
    """

    def __init__(self, path: Path | None, folder: Path | None, began: float) -> None:
        self._path, self._folder, self._began = path, folder, began
        self._outcomes: list[FileOutcome] = []
        self._earlier = _earlier_runs(path) if path and folder else []
        self._written = path.stat().st_mtime_ns if path and self._earlier else 0

    def add(self, outcome: FileOutcome) -> None:
        self._outcomes.append(outcome)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if not self._path or not self._outcomes:
            return
        report = {
            "format_version": FORMAT_VERSION,
            "ered_onnx": __version__,
            "seconds": time.perf_counter() - self._began,
            "runs": list(self._runs(interrupted=failure is not None)),
            "kept": [_names(each) for each in self._outcomes if each.status == "kept"],
            "failed": [
                _names(each) | {"error": each.error} for each in self._outcomes if each.error
            ],
        }
        write_bytes(self._path, (json.dumps(report, indent=1) + "\n").encode())

    def _runs(self, interrupted: bool) -> Iterator[dict[str, Any]]:
        outputs = recorded_outputs(self._folder) if self._folder else {}
        earlier = self._valid_earlier_runs(outputs)
        for outcome in self._outcomes:
            names: dict[str, Any] = _names(outcome)
            if self._folder:
                name = outcome.target.relative_to(self._folder).as_posix()
                digest = outputs[name].sha256 if name in outputs else None
                names |= {"output_name": name, "output_sha256": digest}
                kept = earlier.pop(name, [])
                yield from (run | names for run in kept if outcome.status == "kept")
            for page, run in outcome.runs.items():
                yield names | {"page": page} | run_as_json(run)
        if interrupted:
            yield from (run for runs in earlier.values() for run in runs)

    def _valid_earlier_runs(
        self, outputs: Mapping[str, RecordedOutput]
    ) -> dict[str, list[dict[str, Any]]]:
        """The earlier report's runs by output name, except for outputs that were remade since."""
        found: dict[str, list[dict[str, Any]]] = {}
        for run in self._earlier:
            with suppress(KeyError, TypeError, ValueError):
                # 1.0.0 wrote neither name nor hash, so its paths and the times must do.
                name = run.get("output_name") or os.path.relpath(run["output"], self._folder)
                name = Path(name).as_posix()
                output = outputs[name]
                unchanged = output.sha256 if output.modified <= self._written else None
                if run.get("output_sha256", unchanged) == output.sha256:
                    names = {"output_name": name, "output_sha256": output.sha256}
                    found.setdefault(name, []).append(run | names)
        return found
