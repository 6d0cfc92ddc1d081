"""What a folder's outputs were made from, so that a job can be resumed.

The ledger is a file of JSON lines. The first gives the format version. Each later one is added
when an output is complete, and replaces any earlier line about that output.
"""

import hashlib
import json
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from ered_onnx._files import journal
from ered_onnx.errors import OutputError

NAME = ".ered-onnx-job.jsonl"
FORMAT_VERSION = 1


def fingerprint(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"size": status.st_size, "modified": status.st_mtime_ns, "sha256": digest}


def _unchanged(path: Path, known: dict[str, Any]) -> bool:
    status = path.stat()
    # A copied folder has new times and the same content.
    return status.st_size == known["size"] and (
        status.st_mtime_ns == known["modified"] or fingerprint(path)["sha256"] == known["sha256"]
    )


class Ledger:
    """`recipe` is a digest of all that decides a result, besides the input."""

    def __init__(self, folder: Path, recipe: str) -> None:
        self._folder, self._path, self._recipe = folder, folder / NAME, recipe
        self._entries: dict[str, dict[str, Any]] = {}
        self._lock = threading.Lock()
        for line in journal.read_lines(self._path):
            # A line that a crash tore only costs its file a second run.
            with suppress(ValueError, KeyError, TypeError, AttributeError):
                entry = json.loads(line)
                if entry.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
                    raise OutputError(f"{self._path} is from a later release: upgrade ered-onnx")
                self._entries[entry["name"]] = entry

    def _name(self, target: Path) -> str:
        return target.relative_to(self._folder).as_posix()

    def is_current(self, source: Path, target: Path) -> bool:
        with suppress(OSError, KeyError, TypeError):
            entry = self._entries[self._name(target)]
            return (
                entry["recipe"] == self._recipe
                and _unchanged(source, entry["input"])
                and _unchanged(target, entry["output"])
            )
        return False

    def has_other_recipe(self, target: Path) -> bool:
        return self._entries.get(self._name(target), {}).get("recipe", self._recipe) != self._recipe

    def add(self, source: dict[str, Any], target: Path) -> None:
        """`source` is the input's fingerprint from before the work."""
        entry = {"name": self._name(target), "recipe": self._recipe}
        files = {"input": source, "output": fingerprint(target)}
        with self._lock:
            journal.append(self._path, FORMAT_VERSION, entry | files)
