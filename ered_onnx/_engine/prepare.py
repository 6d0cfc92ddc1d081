"""Faster forms of a model for the CPU, built once and kept in the cache."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from ered_onnx import __version__
from ered_onnx._engine.cache import cache_folder
from ered_onnx._engine.contract import Calibration
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx.errors import EredError

_REVISION = 5  # raise it when a rewriting changes
#: Stands for SpeckleNet's calibration, which is measured when its int8 form is made. With weights
#: of 7 bits the sums of AVX2 cannot saturate, so that form is right on every processor.
MEASURED = Calibration({}, largest_weight=63)
_LARGEST = 256 << 20  # Winograd's weights are seven times as large, and a graph holds 2 GiB


def rewritten(model: bytes, calibration: Calibration | Literal[""] = "") -> bytes:
    """The model with Winograd convolutions or, given a calibration, with int8 ones.

    Empty if there is nothing to rewrite.
    """
    import onnx

    from ered_onnx._engine import chains, int8, speckle_scenes, winograd

    proto = onnx.load_from_string(model)
    found = chains.find_chains(proto.graph)
    if not found or any(entry.version < 13 for entry in proto.opset_import if not entry.domain):
        return b""
    if calibration is MEASURED:
        names = {name for c in found for name in (c[0].source, *(layer.target for layer in c))}
        measured = int8.measure_peaks(proto, sorted(names), [speckle_scenes.draw_inputs()])
        calibration = replace(MEASURED, peaks={n: x.clip(1e-3) for n, x in measured.items()})
    if calibration:
        chosen = [chain for chain in found if int8.covers(calibration, chain)]
        chains.replace_chains(proto, chosen, partial(int8.rebuild, calibration=calibration))
    else:
        chosen = [chain for chain in found if winograd.worthwhile(chain)]
        chains.replace_chains(proto, chosen, winograd.rebuild)
    return proto.SerializeToString() if chosen else b""


def cached(name: str, make: Callable[[], bytes]) -> bytes | Path:
    """The graph that `make` gives, made only if the cache lacks it.

    It is a file where it can be, because a session keeps any bytes that it was made from.
    """
    path = cache_folder("graphs") / f"{name}-{__version__}-{_REVISION}.onnx"
    # With its digest beside it, a damaged file is rebuilt and never run.
    checksum = path.with_suffix(".sha256")
    with suppress(OSError), path.open("rb") as file:
        if hashlib.file_digest(file, "sha256").digest() == checksum.read_bytes():
            return path if file.tell() else b""
    graph = make()
    with suppress(EredError):  # without a cache, each start pays again
        write_bytes(path, graph)
        write_bytes(checksum, hashlib.sha256(graph).digest())
    return graph


def prepared(model: bytes, digest: str, calibration: Calibration | None = None) -> bytes | Path:
    """The rewritten model from the cache, or the model itself if it has no faster form."""
    if len(model) > _LARGEST:
        return model
    name = f"{digest[:24]}-{'int8' if calibration else 'winograd'}"
    return cached(name, lambda: rewritten(model, calibration or "")) or model
