"""A worker process: it loads the models once, and restores one order after another."""

import json
import logging
import os
import pickle
import shutil
import signal
import tempfile
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from ered_onnx import __version__
from ered_onnx._cores import sharing_cores
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._files.images import result_suffix
from ered_onnx._files.kernels.writer import write_kernel
from ered_onnx._files.limits import TooLargeError, pixel_limit
from ered_onnx._jobs import summary
from ered_onnx._jobs.file import restore_file
from ered_onnx._jobs.report import run_as_json, settings_as_json
from ered_onnx._jobs.volume_views import write_psfs
from ered_onnx._records.reports import FORMAT_VERSION
from ered_onnx._records.results import Run
from ered_onnx._serve.limits import Refusal
from ered_onnx._serve.orders import ALONE, IMAGE, REPORT, SHARING, STOP, USED_PSF, Order, Setup
from ered_onnx._serve.previews import write_previews
from ered_onnx._text import FAILURES, error_line, printable

_STEM_BYTES = 230  # file systems allow a name 255


def _filename(name: str, suffix: str) -> str:
    """The name under which a client can save the result of the upload that it calls `name`."""
    stem = printable(Path(name).stem).encode()[:_STEM_BYTES].decode(errors="ignore")
    return f"{stem or 'image'}-restored{suffix}"


def _page(name: str, run: Run) -> dict[str, Any]:
    settings = settings_as_json(run.settings)
    estimates = {setting: settings[setting] for setting in run.estimated if setting in settings}
    if "kernel" in estimates:
        sides = ("depth",) * bool(run.settings.volume) + ("height", "width")
        estimates["kernel"] = dict(zip(sides, run.settings.kernel.shape, strict=False))
    return {
        "name": name,
        "estimates": estimates,
        "seconds": round(run.seconds, 3),
        "outcome": run.outcome,
    }


def _write_records(order: Order, runs: dict[str, Run]) -> None:
    records: list[dict[str, Any]] = [
        {"page": name} | run_as_json(run) for name, run in runs.items()
    ]
    for record in records:
        record["notes"] = [*map(order.in_client_terms, record["notes"])]
        for note in record["decision_notes"]:
            note["text"] = order.in_client_terms(note["text"])
    report = {"format_version": FORMAT_VERSION, "ered_onnx": __version__, "runs": records}
    (order.folder / REPORT).write_text(json.dumps(report))
    if (kernel := next(iter(runs.values())).settings.kernel) is not None:
        if next(iter(runs.values())).settings.volume:
            write_psfs(order.folder / USED_PSF, runs)
        else:
            write_kernel(order.folder / USED_PSF, kernel)


def _restore(
    order: Order, setup: Setup, denoiser: Denoiser, advance: Callable[[float], None]
) -> dict[str, Any]:
    query, source = order.query, order.folder / IMAGE
    result = order.folder / f"result{query.suffix or result_suffix(source)}"
    how: dict[str, Any] = {"window": query.window, "host_threads": setup.host_threads}
    with pixel_limit(setup.max_pixels // order.scale**2):
        runs = restore_file(
            source, result, query.settings, denoiser=denoiser, advance=advance, **how
        )
    first, notes = next(iter(runs.values())), summary.notes(runs)
    if order.kept:
        _write_records(order, runs)
    return {
        "result": result.name,
        "filename": _filename(query.name, result.suffix),
        "previews": write_previews(source, result, query.window, first) if query.previews else {},
        "has_psf": first.settings.kernel is not None,
        "summary": summary.facts(first),
        "report": {
            "outcome": summary.outcome(runs),
            "notes": [order.in_client_terms(note) for note in notes],
            "note_codes": [note.code for note in notes],
            "pages": [_page(name, run) for name, run in runs.items()],
        },
    }


class _Server:
    """The pipes to the server."""

    def __init__(self) -> None:
        # Whatever a library prints goes to standard error, and cannot be taken for an answer.
        self._answers = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)
        # On Windows, a read that waits on descriptor 0 stalls the loading of SciPy's libraries.
        self._messages = os.fdopen(os.dup(0), "rb")
        with Path(os.devnull).open() as nothing:
            os.dup2(nothing.fileno(), 0)
        self.setup: Setup = pickle.load(self._messages)
        self.orders: SimpleQueue[tuple[Order, threading.Event]] = SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        stopped, sharing = threading.Event(), ExitStack()
        try:
            while True:
                if (message := pickle.load(self._messages)) == STOP:
                    stopped.set()
                elif message in (ALONE, SHARING):
                    sharing.close()
                    if message == SHARING:  # which counts as one more tile in this process
                        sharing.enter_context(sharing_cores())
                else:
                    stopped = threading.Event()
                    self.orders.put((message, stopped))
        except EOFError:
            self._abandon()
        finally:
            os._exit(1)

    def _abandon(self) -> None:
        """Remove the files of a server that was killed, and exit. Any other kills its workers."""
        shutil.rmtree(self.setup.root, ignore_errors=True)
        os._exit(1)

    def tell(self, **message: Any) -> None:
        try:
            print(json.dumps(message), file=self._answers, flush=True)
        except OSError:
            self._abandon()


def _answer(
    order: Order, stopped: threading.Event, server: _Server, denoiser: Denoiser
) -> dict[str, Any]:
    done = 0.0

    def advance(fraction: float) -> None:
        nonlocal done
        if stopped.is_set():
            raise CancelledError
        done += fraction
        server.tell(progress=done)

    tempfile.tempdir = str(order.folder)  # so that a killed worker leaves nothing elsewhere
    try:
        return _restore(order, server.setup, denoiser, advance)
    except CancelledError:
        refusal = Refusal(410, "the job was cancelled")
    except TooLargeError as error:
        refusal = order.too_large(error.pixels, server.setup.max_pixels)
    except FAILURES as error:
        refusal = order.refusal(error)
    except Exception:
        traceback.print_exc()
        refusal = Refusal(500, "an internal error: see the server's output")
    return {"status": refusal.status, "line": refusal.line}


def main() -> None:
    # A service manager signals every process at once, and the server decides when work ends.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    logging.disable()
    server = _Server()
    try:
        denoiser = pickle.loads(server.setup.pickled_denoiser)
        assert denoiser.provider  # which loads the model
    except FAILURES as error:
        server.tell(status=500, line=error_line(error))
        threading.Event().wait()  # until the server kills it
    server.tell(device=denoiser.device)
    while True:
        server.tell(**_answer(*server.orders.get(), server, denoiser))


if __name__ == "__main__":
    main()
