"""Files of JSON lines that grow as work gets done. The first line gives the format version."""

import json
from pathlib import Path
from typing import Any

from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx.errors import OutputError


def read_lines(path: Path) -> list[bytes]:
    try:
        return path.read_bytes().splitlines() if path.exists() else []
    except OSError as error:
        raise OutputError(f"cannot read {path}: {error.strerror}") from error


def append(path: Path, version: int, entry: dict[str, Any]) -> None:
    """Add a line. It starts with its line break, in case a crash cut the previous one short."""
    try:
        if not path.exists() or not path.stat().st_size:
            write_bytes(path, json.dumps({"format_version": version}).encode())
        with path.open("a", encoding="ascii") as file:
            file.write(f"\n{json.dumps(entry)}")
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}") from error
