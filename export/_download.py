"""Fetching published checkpoints into the cache."""

import hashlib
from pathlib import Path

import pooch

from ered_onnx._engine.catalogue import Published
from ered_onnx._files.disk.atomic import replacing
from ered_onnx.errors import ModelError
from ered_onnx.export._checkpoint import read_weights


def _matches(file: Path, sha256: str) -> bool:
    with file.open("rb") as stream:
        return not sha256 or hashlib.file_digest(stream, "sha256").hexdigest() == sha256


def fetch(published: Published, progress: bool) -> Path:
    """Download a checkpoint unless it is cached. It appears whole and checked, or not at all."""
    file = published.cached_path
    if file.is_file() and _matches(file, published.sha256):
        return file

    def failure(cause: str) -> ModelError:
        return ModelError(
            f"cannot download {published.url}: {cause}. Fetch it another way, and export that file"
        )

    with replacing(file) as temporary, temporary.open("w+b") as stream:
        try:
            pooch.HTTPDownloader(progressbar=progress, chunk_size=1 << 20)(
                published.url, stream, None
            )
        except OSError as error:
            if not hasattr(error, "response"):
                raise  # the disk's, not the network's
            status = getattr(error.response, "status_code", None)
            raise failure(f"HTTP status {status}" if status else "the connection failed") from error
        stream.close()
        if not _matches(temporary, published.sha256):
            raise failure(f"its SHA-256 is not the expected {published.sha256}")
        # Without a known hash, this keeps a proxy's login page out of the cache.
        try:
            read_weights(temporary)
        except ModelError as error:
            raise failure("what arrived is not a checkpoint") from error
    return file
