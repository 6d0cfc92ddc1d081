"""What a folder's outputs were made from, so that a job can be resumed.

The ledger is a file of JSON lines. The first gives the format version. Each later one is added
when an output is complete, and replaces any earlier line about that output.
"""

import hashlib
import json
import os
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ered_onnx._files.disk import archives, journal
from ered_onnx._files.disk.sidecars import sidecars
from ered_onnx.errors import OutputError

NAME = ".ered-onnx-job.jsonl"
FORMAT_VERSION = 1
_SETTINGS = "recipe"  # the key that 1.0.0 gave the digest of the settings
_PARSE_ERRORS = (ValueError, KeyError, TypeError, AttributeError, RecursionError)

Entry = dict[str, Any]


@dataclass(frozen=True)
class Provenance:
    """Digests of everything that determines a batch's outputs, apart from the inputs."""

    #: A digest of the settings and the model's ONNX file. Ledgers of 1.0.0 hold it, so a new
    #: setting must be None unless it is given.
    settings: str
    #: A digest of the model's external weights, and their files. Empty if it has none.
    weights: str = ""
    weight_files: tuple[Path, ...] = ()
    #: A digest of a transformation that its name does not describe. Empty for any other.
    transform: str = ""
    #: `settings` with 1.0.0's default model, so that its outputs still count as current.
    former_settings: str = ""


def _fingerprint(path: Path) -> Entry:
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"size": status.st_size, "modified": status.st_mtime_ns, "sha256": digest}


def _unchanged(path: Path, known: Entry) -> bool:
    status = path.stat()
    # A copied folder has new times and the same content.
    return status.st_size == known["size"] and (
        status.st_mtime_ns == known["modified"] or _fingerprint(path)["sha256"] == known["sha256"]
    )


def _last_change(path: Path) -> int:
    """The later of mtime and ctime, since a copied or moved file can keep an old mtime."""
    status = path.stat()
    return max(status.st_mtime_ns, status.st_ctime_ns)


def input_fingerprints(source: Path) -> Entry:
    """Return the size, time and hash of an input and its sidecars. Call it before reading them."""
    source = archives.container(source)
    if not source.is_file():
        return {"input": {}, "sidecars": []}
    beside = [{"name": file.name} | _fingerprint(file) for file in sidecars(source)]
    return {"input": _fingerprint(source), "sidecars": beside}


def _read_entries(folder: Path) -> dict[str, Entry]:
    """The ledger's entries by output name, relative to `folder`. They are not validated."""
    entries = {}
    for line in journal.read_lines(folder / NAME):
        # A line that a crash tore only costs its file a second run.
        with suppress(*_PARSE_ERRORS):
            entry = json.loads(line)
            if entry.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
                raise OutputError(f"{folder / NAME} is from a later release: upgrade ered-onnx")
            entries[entry["name"]] = entry
    return entries


class RecordedOutput(NamedTuple):
    sha256: str
    modified: int


def recorded_outputs(folder: Path) -> dict[str, RecordedOutput]:
    found = {}
    for name, entry in _read_entries(folder).items():
        with suppress(*_PARSE_ERRORS):
            found[name] = RecordedOutput(entry["output"]["sha256"], entry["output"]["modified"])
    return found


class Ledger:
    def __init__(self, folder: Path, provenance: Provenance) -> None:
        self._folder, self._provenance = folder, provenance
        self._entries = _read_entries(folder)
        self._digests = {
            _SETTINGS: provenance.settings,
            "weights": provenance.weights,
            "transform": provenance.transform,
        }
        self._lock = threading.Lock()

    def _name(self, target: Path) -> str:
        return target.relative_to(self._folder).as_posix()

    def is_current(self, source: Path, target: Path) -> bool:
        source = archives.container(source)
        with suppress(OSError, *_PARSE_ERRORS):
            entry = self._entries[self._name(target)]
            if self.had_other_settings(target) or not (
                _unchanged(source, entry["input"]) and _unchanged(target, entry["output"])
            ):
                return False
            if "sidecars" not in entry:
                return self._upgrade_entry(entry, source, target)
            return all(target.with_name(name).exists() for name in entry["companions"]) and all(
                file.name == known["name"] and _unchanged(file, known)
                for file, known in zip(sidecars(source), entry["sidecars"], strict=True)
            )
        return False

    def _upgrade_entry(self, entry: Entry, source: Path, target: Path) -> bool:
        """Accept an entry of 1.0.0, which lists no sidecars, if these are older than the output."""
        others = [*sidecars(source), *self._provenance.weight_files]
        made = entry["output"]["modified"]
        if self._provenance.transform or any(_last_change(file) >= made for file in others):
            return False
        if others:
            self.add(input_fingerprints(source), target)
        return True

    def had_other_settings(self, target: Path) -> bool:
        """Whether an earlier run made it with other settings, or another model."""
        entry = self._entries.get(self._name(target))
        if entry is None:
            return False
        if "sidecars" not in entry:
            provenance = self._provenance
            return entry.get(_SETTINGS) not in (provenance.settings, provenance.former_settings)
        return any(entry.get(key) != digest for key, digest in self._digests.items())

    def add(self, inputs: Entry, target: Path) -> None:
        """Record a finished output. `inputs` is from `input_fingerprints`."""
        output = {"output": _fingerprint(target), "companions": [f.name for f in sidecars(target)]}
        entry = {"name": self._name(target)} | self._digests | inputs | output
        with self._lock:
            journal.append(self._folder / NAME, FORMAT_VERSION, entry)
