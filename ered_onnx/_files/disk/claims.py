"""Claiming an unused name for an output, so that two runs at once never choose the same one."""

import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from ered_onnx._files.disk.atomic import name_prefix


def claim_folder(path: Path, stack: ExitStack) -> bool:
    """Make the folder unless the name is taken. It goes when `stack` closes, if it is empty."""
    try:
        path.mkdir()
    except OSError as error:
        # Any other failure is reported when the output is checked.
        return not isinstance(error, FileExistsError)
    stack.callback(_remove, path)
    return True


def claim_file(path: Path, stack: ExitStack) -> bool:
    """Hold the name until `stack` closes, unless a file has it or another run holds it.

    The claim is a lock on a hidden file beside it, so it ends with a process that is killed.
    """
    if os.path.lexists(path):
        return False
    marker = path.with_name(f"{name_prefix(path)}.claim")
    try:
        with ExitStack() as held:
            if sys.platform == "win32":
                held.callback(os.close, os.open(marker, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY))
            else:
                import fcntl

                lock = held.enter_context(marker.open("ab"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                held.callback(_remove, marker)
            stack.push(held.pop_all())
    except (BlockingIOError, FileExistsError):
        return False
    except OSError:  # without a lock, the slower run is refused when it has finished
        _remove(marker)
    return not os.path.lexists(path)  # the run that held it may have just finished


def _remove(path: Path) -> None:
    with suppress(OSError):
        (path.rmdir if path.is_dir() else path.unlink)()
