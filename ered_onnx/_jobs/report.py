"""The JSON of `--report`."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ered_onnx import __version__
from ered_onnx._files.atomic import write_bytes
from ered_onnx._jobs.file import FileOutcome
from ered_onnx._restoration.results import Run
from ered_onnx._restoration.settings import Settings

FORMAT_VERSION = 1


def settings_as_json(settings: Settings) -> dict[str, Any]:
    values = {name.rstrip("_"): value for name, value in vars(settings).items()}
    if settings.kernel is not None:
        values["kernel"] = settings.kernel.tolist()
    if not isinstance(settings.transform, str | None):
        values["transform"] = type(settings.transform).__qualname__
    return values


def _finite(values: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, which is the PSNR of a perfect result."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()
    }


def _run_as_json(run: Run) -> dict[str, Any]:
    return _finite(vars(run)) | {
        "settings": settings_as_json(run.settings),
        "steps": [_finite(asdict(step)) for step in run.steps],
        "speckle": _finite(asdict(run.speckle)) if run.speckle else None,
    }


def write_report(path: Path, outcomes: Sequence[FileOutcome], seconds: float) -> None:
    def names(outcome: FileOutcome) -> dict[str, str]:
        return {"input": str(outcome.source), "output": str(outcome.target)}

    report = {
        "format_version": FORMAT_VERSION,
        "ered_onnx": __version__,
        "seconds": seconds,
        "runs": [
            names(outcome) | {"page": page} | _run_as_json(run)
            for outcome in outcomes
            for page, run in outcome.runs.items()
        ],
        "kept": [names(outcome) for outcome in outcomes if outcome.status == "kept"],
        "failed": [
            names(outcome) | {"error": outcome.error} for outcome in outcomes if outcome.error
        ],
    }
    write_bytes(path, (json.dumps(report, indent=1) + "\n").encode())
