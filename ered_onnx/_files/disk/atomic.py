"""Writing files so that a reader sees the whole of one or nothing."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ered_onnx.errors import OutputError

_PARTIAL = ".partial"


def _prefix(path: Path) -> str:
    # A hash, not the name itself, which may already be as long as the file system allows.
    return ".ered-" + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden temporary path that becomes `path` if the block ends without an error."""
    temporary = path.with_name(f"{_prefix(path)}-{secrets.token_hex(4)}{_PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def remove_leftovers(paths: list[Path]) -> None:
    """Delete the temporary files that a killed process left while writing any of `paths`."""
    prefixes = {(path.parent, _prefix(path)) for path in paths}
    for folder in {folder for folder, _ in prefixes}:
        for leftover in folder.glob(f".ered-*{_PARTIAL}"):
            if (folder, leftover.name.rpartition("-")[0]) in prefixes:
                with suppress(OSError):
                    leftover.unlink()


def same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def check_writable(path: Path) -> None:
    """Find out before the long work whether `path` can be written. Leaves nothing behind."""
    try:
        if path.is_dir():
            raise OutputError(f"cannot write {path}: it is a folder")
        if path.exists() and not path.is_file():
            raise OutputError(f"cannot write {path}: it is not an ordinary file")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        probe = folder / f"{_prefix(path)}-{secrets.token_hex(4)}{_PARTIAL}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error
