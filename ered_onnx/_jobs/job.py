"""The input, output and settings of one file's restoration."""

from dataclasses import dataclass
from pathlib import Path

from ered_onnx._records.settings import Settings

#: Row, column, height and width.
Window = tuple[int, int, int, int]


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    settings: Settings
    reference: Path | None = None
    window: Window | None = None
    overwrite: bool = True
