"""A series from files into a folder, resumably."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from ered_onnx._files.frames import reading
from ered_onnx._jobs.file import FileOutcome
from ered_onnx._jobs.job import Job
from ered_onnx._jobs.ledger import Ledger, Provenance, input_fingerprints
from ered_onnx._jobs.series import inputs_digest, run_series
from ered_onnx._pipeline.pages import Execution


def restore_series(
    jobs: Sequence[Job],
    folder: Path,
    provenance: Provenance,
    execution: Execution,
    watch: Callable[[FileOutcome], None] | None,
) -> list[FileOutcome]:
    """Despeckle files as one series, and write those of their outputs that are not current.

    Every output depends on every input, so one bad file stops all, and a new one remakes all.
    """
    inputs = []
    for job in jobs:
        with reading(job.source):
            inputs.append(input_fingerprints(job.source))
    digest = inputs_digest(inputs)
    ledger = Ledger(folder, replace(provenance, settings=f"{provenance.settings}-{digest}"))
    kept = {job.target for job in jobs if ledger.is_current(job.source, job.target)}
    outcomes = []
    with closing(run_series(jobs, execution, kept, digest)) as written:
        for job, before in zip(jobs, inputs, strict=True):
            outcome = FileOutcome(source=job.source, target=job.target, status="kept")
            if job.target not in kept:
                outcome = replace(outcome, status="restored", runs=next(written))
                ledger.add(before, job.target)
            outcomes.append(outcome)
            if watch:
                watch(outcome)
    return outcomes
