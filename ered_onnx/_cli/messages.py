"""The progress bar and the lines that commands print."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from ered_onnx._text import printable

if TYPE_CHECKING:
    from ered_onnx import Denoiser, FileOutcome


def say(text: str, err: bool = False) -> None:
    """Print one line, with control characters escaped."""
    if sys.stderr.isatty():
        click.echo("\r\x1b[K", nl=False, err=True)  # the progress bar draws itself again
    click.echo(printable(text), err=err)


@contextmanager
def progress_bar(jobs: int = 1) -> Iterator[Callable[[float], None] | None]:
    """Yield a function that advances a bar by a fraction of one job, or None with no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
    # A terminal that does not know its size would otherwise show nothing.
    columns, rows = shutil.get_terminal_size()
    look = {"bar_format": layout, "ncols": min(columns, 80) - 1, "nrows": rows, "leave": False}
    with tqdm(total=1.0, delay=0.5, smoothing=0, miniters=0, **look) as bar:

        def advance(share: float) -> None:
            bar.update(min(share / jobs, 1 - bar.n))

        yield advance


def device_line(denoiser: "Denoiser") -> str:
    reason = f" ({denoiser.fallback})" if denoiser.fallback else ""
    return f"device: {denoiser.device}{reason}"


def say_outcome(outcome: "FileOutcome") -> None:
    from ered_onnx._jobs.summary import facts, notes

    if outcome.error:
        say(f"error: {outcome.error}", err=True)
    for page, run in outcome.runs.items():
        say(f"{outcome.target}{f' [{page}]' if page else ''}: {', '.join(facts(run))}")
    for note in notes(outcome.runs):
        say(f"  note: {note}")
