"""Atomic writes: a reader sees the whole file or none of it."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ered_onnx.errors import OutputError

_PARTIAL = ".partial"


def name_prefix(path: Path) -> str:
    # A hash, not the name itself, which may already be as long as the file system allows.
    return ".ered-" + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]


def _partial(path: Path) -> Path:
    return path.with_name(f"{name_prefix(path)}-{secrets.token_hex(4)}{_PARTIAL}")


def _unnamed_file(folder: Path, stack: ExitStack) -> Path | None:
    """On Linux, a file that no folder lists, which therefore vanishes however the process ends."""
    with suppress(AttributeError, OSError):
        descriptor = os.open(folder, getattr(os, "O_TMPFILE") | os.O_RDWR, 0o666)  # noqa: B009
        stack.callback(os.close, descriptor)
        if (path := Path(f"/proc/self/fd/{descriptor}")).exists():
            return path
    return None


def _give_name(unnamed: Path, path: Path) -> None:
    try:
        # Without a descriptor Python calls link(2), which would not follow /proc's link.
        os.link(unnamed, path, src_dir_fd=int(unnamed.name), follow_symlinks=True)
    except OSError:
        shutil.copyfile(unnamed, path)


@contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path whose content appears at `path` if the block ends without an error."""
    hidden = _partial(path)
    try:
        with ExitStack() as stack:
            path.parent.mkdir(parents=True, exist_ok=True)
            unnamed = _unnamed_file(path.parent, stack)
            yield unnamed or hidden
            if unnamed:
                _give_name(unnamed, hidden)
        with hidden.open("r+b") as written:
            os.fsync(written.fileno())
        if not overwrite:
            path.touch(exist_ok=False)  # claims the name, or fails if another program has it
        hidden.replace(path)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            hidden.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def remove_leftovers(paths: list[Path]) -> None:
    """Delete the temporary files that a killed process left while writing any of `paths`."""
    prefixes = {(path.parent, name_prefix(path)) for path in paths}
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
        probe = folder / _partial(path).name
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error
