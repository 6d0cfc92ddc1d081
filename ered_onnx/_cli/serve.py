"""`ered-onnx serve`."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from ered_onnx._cli import options
from ered_onnx._cli.messages import say
from ered_onnx._cli.restore import command as restore
from ered_onnx._cores import usable_cores
from ered_onnx._extras import require
from ered_onnx._serve.limits import Limits

_LIBRARIES = ("fastapi", "uvicorn", "python_multipart", "prometheus_client")


def _limit(name: str, least: float, most: float, description: str) -> options.Decorator:
    default = getattr(Limits, name)

    def check(context: click.Context, option: click.Parameter, value: float) -> float:
        if not least <= value <= most:  # unlike click's ranges, this refuses NaN
            raise click.BadParameter(f"{value} is not from {least:,} to {most:,}")
        return value

    flag, kind = "--" + name.replace("_", "-"), type(least)
    return click.option(
        flag, type=kind, default=default, show_default=True, callback=check, help=description
    )


@click.command("serve", short_help="Restore images over HTTP, and in a browser.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8000,
    show_default=True,
    help="0 takes a free one.",
)
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    metavar="ADDRESS",
    help="Where to listen. Any but loopback needs a token.",
)
@click.option(
    "--token-file",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Holds the token that clients must send.  [default: the variable ERED_ONNX_TOKEN]",
)
@click.option(
    "--allow-host", multiple=True, metavar="NAME", help="A name by which clients reach the server."
)
@_limit("workers", 1, 256, "Restorations at once, each in a process with its own models.")
@_limit("queue", 0, 100_000, "Requests that may wait. Further ones get 429.")
@_limit("max_connections", 16, 10**6, "Besides the queue's. Past it, the longest idle is closed.")
@_limit("max_bytes", 1, 10**15, "Of a request's body.")
@_limit("max_pixels", 1, 10**15, "Of a result, over all its pages.")
@_limit("max_seconds", 0.01, 10**7, "Of one restoration.")
@_limit("upload_timeout", 0.01, 10**7, "Seconds for which a client may stall.")
@_limit("keep_seconds", 0.01, 10**7, "How long a finished job is kept.")
@_limit("keep_bytes", 1, 10**15, "Of all finished jobs. Past it, new jobs get 503.")
@options.model
@click.option(
    "--host-threads",
    type=click.IntRange(1, 256),
    help="Tiles that a worker solves at once.  [default: 2 on the CPU, the cores with a GPU]",
)
def command(
    port: int,
    host: str,
    token_file: Path | None,
    allow_host: tuple[str, ...],
    host_threads: int | None,
    **chosen: Any,
) -> None:
    """Serve a page for restoring photos at /, and an HTTP API that /docs describes.

    \b
      ered-onnx serve --port 8000
      curl --data-binary @shaken.jpg -o sharp.jpg "localhost:8000/v1/restore?task=deblur"
    """
    for library in _LIBRARIES:
        require(library, "serve", "ered-onnx serve")
    from ered_onnx._serve.guards import TOKEN_VARIABLE, Access

    token = os.environ.get(TOKEN_VARIABLE) or None
    if token_file:
        token = token_file.read_text("utf-8-sig", "replace").strip()
    access = Access(host, port, token, allow_host)
    limits = Limits(**{field.name: chosen.pop(field.name) for field in fields(Limits)})
    if chosen["threads"] is None and limits.workers > 2:  # two share the cores as they go
        chosen["threads"] = max(usable_cores() // limits.workers, 1)
    denoiser = options.take_denoiser(chosen, remote=True)
    from ered_onnx._serve.server import serve

    serve(access, limits, denoiser, host_threads, restore.params, say)
