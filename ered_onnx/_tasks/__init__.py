"""One module a task. Each is named in `_records/choices.py`, and imported when it is used."""

from importlib import import_module
from typing import TYPE_CHECKING

from ered_onnx._records.choices import TASK_OPTIONS

if TYPE_CHECKING:
    from ered_onnx._records.settings import Settings
    from ered_onnx._tasks.task import Task


def task_named(name: str) -> "Task":
    """`name` is that of a `Settings`, which has checked it."""
    return import_module(f"{__name__}.{TASK_OPTIONS[name].module}").TASK


def task_of(settings: "Settings") -> "Task":
    """The task that plans and solves. Users name a series by its dates' task, and a flag."""
    if settings.series:
        return import_module(f"{__name__}.radar.multitemporal").TASK
    return task_named(settings.task)
