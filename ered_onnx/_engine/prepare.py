"""Faster forms of a model for the CPU, built once and kept in the cache."""

import hashlib
import json
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path

from ered_onnx import __version__
from ered_onnx._engine.cache import cache_folder
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx.errors import EredError

_REVISION = 3  # raise it when a rewriting changes
#: Stands for the calibration of a SpeckleNet, which is measured when its int8 form is made.
DRAWN = "drawn"
_LARGEST = 256 << 20  # Winograd's weights are four times as large, and a graph holds 2 GiB


@cache
def has_vnni() -> bool:
    """Without these instructions int8 is hardly faster, and its sums saturate."""
    features = getattr(import_module("numpy._core._multiarray_umath"), "__cpu_features__", {})
    return bool(features.get("AVX512VNNI"))


def rewritten(model: bytes, calibration: str) -> bytes:
    """Empty if there is nothing to rewrite."""
    import onnx

    from ered_onnx._engine import chains, int8, speckle_int8, winograd

    if calibration == DRAWN:
        return speckle_int8.rewritten(model)
    proto = onnx.load_from_string(model)
    found = chains.find_chains(proto.graph)
    if calibration:
        peaks = json.loads(calibration)
        chosen = [c for c in found if len(c) > 2 and all(x.target in peaks for x in c[:-1])]
        chains.replace_chains(proto, chosen, partial(int8.rebuild, peaks=peaks))
    else:
        chosen = [chain for chain in found if winograd.worthwhile(chain)]
        chains.replace_chains(proto, chosen, winograd.rebuild)
    recent = all(entry.version >= 13 for entry in proto.opset_import if not entry.domain)
    return proto.SerializeToString() if chosen and recent else b""


def prepared(model: bytes, digest: str, calibration: str = "") -> bytes | Path:
    """The model with Winograd convolutions or, given a calibration, with int8 ones.

    It is a file where it can be, because a session keeps any bytes that it was made from.
    """
    if len(model) > _LARGEST:
        return model
    form = "int8" if calibration else "winograd"
    path = cache_folder("graphs") / f"{digest[:24]}-{form}-{__version__}-{_REVISION}.onnx"
    # With its digest beside it, a damaged file is rebuilt and never run.
    seal = path.with_suffix(".sha256")
    with suppress(OSError), path.open("rb") as file:
        if hashlib.file_digest(file, "sha256").digest() == seal.read_bytes():
            return path if file.tell() else model
    graph = rewritten(model, calibration)
    with suppress(EredError):  # without a cache, each start pays again
        write_bytes(path, graph)
        write_bytes(seal, hashlib.sha256(graph).digest())
    return graph or model
