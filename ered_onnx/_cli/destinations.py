"""Where the results of a restoring command go, and checking that before the work."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import click

from ered_onnx._files import registry
from ered_onnx._files.disk import archives
from ered_onnx._files.disk.atomic import check_writable, same_file
from ered_onnx._files.disk.claims import claim_file, claim_folder
from ered_onnx._files.images import SUFFIXES, check_output, result_suffix
from ered_onnx._files.kernels.writer import check_kernel_output
from ered_onnx._jobs.streams import checked_suffix
from ered_onnx.errors import InputError

# Each claim on a file's name keeps a file open. Of two runs that choose the same name beyond
# these, the slower is refused that file.
_MAX_HELD = 100


@dataclass(frozen=True)
class Destination:
    """One call of `restore_file`, or of `restore_files` if `is_folder`. None is stdin or stdout."""

    sources: Sequence[Path | None]
    target: Path | None
    is_folder: bool


def destinations(
    sources: Sequence[Path | None], output: str | None, label: str, suffix: str | None, series: bool
) -> list[Destination]:
    """Where each source goes.

    Without `output` that is an unused name beside it, made with `label`, which this run holds
    until the command ends.
    """
    paths = list(filter(None, sources))
    several = len(sources) > 1 or any(map(os.path.isdir, paths))
    if output is None and paths == list(sources):
        parts = [paths] if series else [[path] for path in dict.fromkeys(paths)]
        claims = click.get_current_context().with_resource(ExitStack())
        return list(_beside(parts, label, suffix, claims))
    target = None if output is None or output == "-" else Path(output)
    is_folder = several or bool(output and target and _names_a_folder(output, paths))
    if is_folder and None in (*sources, target):
        raise InputError("- is one image: it does not go with several files or a folder")
    if suffix and target and not is_folder:
        raise InputError("--format is for an output folder or -; a file's name gives its format")
    return [Destination(sources, target, is_folder)]


def _names_a_folder(output: str, sources: Sequence[Path]) -> bool:
    is_product = any(archives.rasters(path) or path.suffix.lower() == ".dim" for path in sources)
    if is_product and not (registry.for_name(Path(output)) or output.lower().endswith(".dim")):
        return True
    return os.path.isdir(output) or output.endswith(("/", os.sep))  # noqa: PTH112


def _beside(
    parts: list[list[Path]], label: str, suffix: str | None, claims: ExitStack
) -> Iterator[Destination]:
    taken: set[str] = set()

    def claim(path: Path, is_folder: bool) -> bool:
        if str(path).lower() in taken:
            return False
        if is_folder:
            return claim_folder(path, claims)
        return claim_file(path, claims) if len(taken) < _MAX_HELD else not os.path.lexists(path)

    for paths in parts:
        first = paths[0] if paths[0].name not in ("", "..") else paths[0].resolve()
        is_folder = len(paths) > 1 or os.path.isdir(first) or bool(archives.rasters(first))  # noqa: PTH112
        stem = first.name if os.path.isdir(first) else registry.stem(first)  # noqa: PTH112
        ending = "" if is_folder else checked_suffix(suffix) if suffix else result_suffix(first)
        names = (f"{stem}-{label}{f'-{n}' * (n > 1)}{ending}" for n in count(1))
        targets = (first.parent / name for name in names)
        target = next(x for x in targets if claim(x, is_folder))
        taken.add(str(target).lower())
        yield Destination(paths, target, is_folder)


def check_outputs(
    targets: Sequence[Path | None],
    report: Path | None,
    plot: Path | None,
    kernel: Path | None,
    inputs: Sequence[Path | str | None],
) -> None:
    """Refuse an output that cannot be written, or that is an input or another output."""
    taken = [Path(path) for path in inputs if path]
    for path in filter(None, (*targets, report, plot, kernel)):
        if str(path) == "-" and path not in targets:
            raise InputError("only the result (-o) can go to standard output")
        if any(same_file(path, other) for other in taken):
            raise InputError(f"{path} is given twice, and would be overwritten")
        taken.append(path)
    if report and report.suffix.lower() in SUFFIXES:
        raise InputError(f"--report writes JSON, and {report} is an image's name")
    if plot:
        check_output(plot, None)
    if kernel:
        check_kernel_output(kernel)
    for path in filter(None, (report, plot, kernel)):
        check_writable(path)
