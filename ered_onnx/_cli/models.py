"""`ered-onnx models`: what is shipped, cached and known, or what one model is."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import click

from ered_onnx._engine.catalogue import PUBLISHED, Published, shipped_models
from ered_onnx._engine.contract import ModelInfo
from ered_onnx.errors import ModelError

_Rows = Sequence[Sequence[str]]


def _print(rows: _Rows, indent: str = "") -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


def _size(path: Path) -> str:
    return f"{path.stat().st_size / 1e6:.1f} MB"


def _colour(info: ModelInfo) -> str:
    return "grey" if info.channels == 1 else "colour"


def _noise(info: ModelInfo) -> str:
    if info.fixed_noise:
        return f"{info.noise} noise {info.sigma_max:g} only"
    blind = ", blind" if info.conditioning == "blind" else ""
    return f"{info.noise} noise {info.sigma_min:.4g} to {info.sigma_max:.4g}{blind}"


def _port(name: str, sides: Sequence[int | None], kind: str) -> str:
    shape = "×".join("?" if side is None else str(side) for side in sides) or "scalar"
    return f"{name}: {kind.removeprefix('tensor(').removesuffix(')')}, {shape}"


def _cached(published: Published) -> str:
    file = published.cached_path
    return f"cached, {_size(file)}" if os.path.isfile(file) else "not cached"  # noqa: PTH113


def _list() -> None:
    from ered_onnx._engine.session import Session

    shipped = []
    for name, path in shipped_models().items():
        info = ModelInfo.from_metadata(Session(path, optimise=False).metadata)
        summary = f"{info.architecture}, {_colour(info)}, {_noise(info)}" if info else ""
        shipped.append((name, summary, _size(path)))
    click.echo("Shipped, ready to use:")
    _print(shipped, "  ")
    click.echo("\nPublished checkpoints, which `ered-onnx export NAME` downloads and converts:")
    _print([(name, entry.description, _cached(entry)) for name, entry in PUBLISHED.items()], "  ")
    click.echo(f"\nCache: {next(iter(PUBLISHED.values())).cached_path.parent}")


def _file_rows(path: Path) -> _Rows:
    from ered_onnx._engine.session import Session

    try:
        with path.open("rb") as stream:
            start = stream.read(9)
            stream.seek(0)
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from error
    if start.startswith((b"PK", b"\x80")) or start[7:] == b"\0{":
        raise ModelError(f"{path} looks like a checkpoint: convert it with `ered-onnx export`")
    session = Session(path, optimise=False)
    rows = [("file", f"{click.format_filename(path)} ({_size(path)})"), ("SHA-256", digest)]
    rows += [("input", _port(*port)) for port in session.inputs]
    rows += [("output", _port(*port)) for port in session.outputs]
    info = ModelInfo.from_metadata(session.metadata)
    if info is None:
        return [*rows, ("description", "none: another tool exported this model")]
    return [
        *rows,
        ("architecture", f"{info.architecture}, {_colour(info)}, {info.precision}"),
        ("trained for", f"{_noise(info)}, on the 0-255 scale"),
        ("size multiple", str(info.size_multiple)),
        ("receptive field", f"{info.receptive_field} pixels"),
        ("source", info.source),
        ("source SHA-256", info.source_sha256),
        ("licence", info.licence or "not recorded"),
        ("fast schedule", "its own" if info.schedule else "the general one"),
        ("int8 calibration", "yes" if info.calibration else "no"),
        ("warning", info.warning),
    ]


def _published_rows(name: str) -> _Rows:
    published = PUBLISHED[name]
    return [
        ("checkpoint", published.description),
        ("address", published.url),
        ("SHA-256", published.sha256 or "not known, so not checked"),
        ("local copy", f"{published.cached_path} ({_cached(published)})"),
        ("convert with", f"ered-onnx export {name}"),
    ]


@click.command("models", short_help="List the models, or describe one.")
@click.argument("model", required=False)
def command(model: str | None) -> None:
    """List the shipped models and the published checkpoints, or describe MODEL.

    MODEL is an ONNX file, or a name from the list. Nothing is downloaded.
    """
    if model is None:
        _list()
        return
    # Unlike Path.is_file, this answers for a name that the file system cannot hold.
    if os.path.isfile(model):  # noqa: PTH113
        rows = _file_rows(Path(model))
    elif model in shipped_models():
        rows = _file_rows(shipped_models()[model])
    elif model in PUBLISHED:
        rows = _published_rows(model)
    else:
        raise ModelError(f"{model} is neither a file nor a name that `ered-onnx models` lists")
    _print([row for row in rows if row[1]])
