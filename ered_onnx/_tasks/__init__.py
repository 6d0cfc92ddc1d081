"""One module a task. Each is named in `_records/choices.py`, and imported when it is used."""

from importlib import import_module
from typing import TYPE_CHECKING

from ered_onnx._records.choices import TASK_OPTIONS

if TYPE_CHECKING:
    from ered_onnx._records.decisions import Decisions
    from ered_onnx._records.settings import Settings
    from ered_onnx._tasks.task import Task


def task_named(name: str) -> "Task":
    """Import the task of this name, which a `Settings` has checked."""
    return import_module(f"{__name__}.{TASK_OPTIONS[name].module}").TASK


def task_of(settings: "Settings | Decisions") -> "Task":
    """Return the task that plans and solves. Users name a series by its dates' task, and a flag."""
    if settings.series:
        return import_module(f"{__name__}.radar.multitemporal").TASK
    return task_named(settings.task)
