"""Handing back a file that is left as it was, without compressing it a second time."""

import shutil
from collections.abc import Sequence

from ered_onnx._files import registry
from ered_onnx._files.disk import atomic
from ered_onnx._files.disk.sidecars import sidecars
from ered_onnx._files.images import ImageFile
from ered_onnx._jobs.job import Job
from ered_onnx._records.plan import Plan


def is_own_result(job: Job, source: ImageFile, plans: Sequence[Plan]) -> bool:
    """Tell whether a lossy file, as it stands, is exactly what the job has to write."""
    same = all(plan.decided.declined and plan.observation.grid.scale == 1 for plan in plans)
    if not same or job.window or source.radar or not source.lossy or sidecars(source.path):
        return False
    with source.path.open("rb") as file:
        return registry.for_content(file.read(registry.START)) is registry.for_output(job.target)


def copy_source(job: Job, source: ImageFile) -> None:
    with atomic.replacing(job.target, job.overwrite) as temporary:
        shutil.copyfile(source.path, temporary)
