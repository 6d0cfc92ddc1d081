"""Exporting a checkpoint of a known architecture, or any PyTorch module."""

import copy
import hashlib
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import onnx
import torch
from torch import nn

from ered_onnx._engine.catalogue import PUBLISHED
from ered_onnx._engine.contract import ModelInfo
from ered_onnx._files.disk.atomic import check_writable, same_file, write_bytes
from ered_onnx._files.quiet import quietly
from ered_onnx._solvers.schedule import Schedule
from ered_onnx.errors import EredError, InputError, ModelError
from ered_onnx.export._check import TOLERANCES, check, pytorch_cases
from ered_onnx.export._checkpoint import read_weights
from ered_onnx.export._download import fetch
from ered_onnx.export._graph import build_graph
from ered_onnx.export._half import halve
from ered_onnx.export._network import TorchDenoiser
from ered_onnx.export._reach import measure_receptive_field
from ered_onnx.export._recognise import recognise


@dataclass(frozen=True)
class Export:
    """A model that was written, having passed its check.

    Attributes
    ----------
    path, info
        The file, and the description stored in it.
    max_error
        The largest difference from PyTorch in the check, for images in [0, 1].
    notes
        What the checkpoint could not tell, and what was assumed for it.
    """

    path: Path
    info: ModelInfo
    max_error: float
    notes: tuple[str, ...] = ()


def _sigma_range(sigma: float | Sequence[float]) -> tuple[float, float]:
    ends = tuple(sigma) if isinstance(sigma, Sequence) else (sigma, sigma)
    if len(ends) != 2 or not 0 <= ends[0] <= ends[1] < math.inf or ends[1] == 0:
        raise InputError("sigma must be a positive noise level, or a range from low to high")
    return float(ends[0]), float(ends[1])


def _check_request(path: Path, precision: str, schedule: str) -> None:
    if precision not in TOLERANCES:
        raise InputError(f"unknown precision '{precision}': choose from {', '.join(TOLERANCES)}")
    if schedule:
        Schedule.from_json(schedule)
    check_writable(path)


@contextmanager
def _as_model_error() -> Iterator[None]:
    try:
        yield
    except (EredError, MemoryError):
        raise
    except Exception as error:  # the network is the caller's code, and can raise anything
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise ModelError(f"the network cannot be exported: {cause}") from error


def _write(network: TorchDenoiser, path: Path, notes: Sequence[str] = ()) -> Export:
    with _as_model_error():
        cases = pytorch_cases(network)
        model = build_graph(network)
        if network.info.precision == "fp16":
            halve(model.graph)
        content = model.SerializeToString()
        onnx.checker.check_model(content)
        max_error = check(content, cases, network.info.precision)
    write_bytes(path, content)
    return Export(path, network.info, max_error, tuple(notes))


def export_checkpoint(
    checkpoint: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    precision: str = "fp32",
    sigma: float | tuple[float, float] | None = None,
    activation: str | None = None,
    alpha: float | None = None,
    prefix: str | None = None,
    source: str = "",
    licence: str = "",
    schedule: str = "",
    calibration: str = "",
    progress: bool = False,
) -> Export:
    """Convert a checkpoint file, or a published one by its name, to an ONNX model at `path`.

    Parameters
    ----------
    checkpoint, path
        A PyTorch, Lightning or safetensors file, or a name from `ered-onnx models`; the output.
    precision
        "fp32" or "fp16", for the weights and convolutions.
    sigma, activation, alpha
        The noise level or range trained for (0–255), a DRUNet's activation, and a GS-DRUNet's
        step. A checkpoint does not store them, so they default to the published weights'.
    prefix
        Picks one of several networks in a file.
    source, licence, schedule, calibration
        Stored in the model: see `ModelInfo`.
    progress
        Whether a download shows a progress bar.

    Examples
    --------
    >>> import torch
    >>> from ered_onnx.export import export_checkpoint
    >>> from ered_onnx.export._architectures.ffdnet import FFDNet
    >>> torch.save(FFDNet(widths=(8, 8)).state_dict(), "untrained.pth")
    >>> export_checkpoint("untrained.pth", "untrained.onnx").info.architecture
    'FFDNet'
    """
    path, file = Path(path), Path(checkpoint)
    _check_request(path, precision, schedule)
    sigma = None if sigma is None else _sigma_range(sigma)
    if not os.path.isfile(file):  # noqa: PTH113 (Path.is_file raises on an impossible name)
        published = PUBLISHED.get(os.fspath(checkpoint))
        if published is None:
            raise ModelError(
                f"{checkpoint} is neither a file nor a published checkpoint: {', '.join(PUBLISHED)}"
            )
        file, source = fetch(published, progress), source or published.url
    if same_file(path, file):
        raise InputError(f"{path} is the checkpoint itself: choose another output")

    # Layers draw their first weights from the process's generator, whose sequence is the caller's.
    with torch.random.fork_rng(devices=[]), quietly():
        network, notes = recognise(
            read_weights(file), file.name, prefix, sigma=sigma, activation=activation, alpha=alpha
        )
    with file.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    info = replace(
        network.info,
        precision=precision,
        # A name that is not UTF-8 cannot go into the metadata as it is.
        source=(source or file.name).encode(errors="replace").decode(),
        source_sha256=digest,
        licence=licence or network.info.licence,
        schedule=schedule or network.info.schedule,
        calibration=calibration or network.info.calibration,
    )
    return _write(replace(network, info=info), path, notes)


def export_module(
    module: nn.Module,
    path: str | os.PathLike[str],
    *,
    channels: int,
    sigma: float | tuple[float, float],
    size_multiple: int = 1,
    receptive_field: int | None = None,
    precision: str = "fp32",
    noise: str = "gaussian",
    architecture: str = "",
    source: str = "",
    licence: str = "",
    schedule: str = "",
    calibration: str = "",
) -> Export:
    """Convert any `module(image, sigma)` to an ONNX model at `path`. The module is not changed.

    Parameters
    ----------
    module, path
        The network and the output. It is called with N×C×H×W images in [0, 1] and N noise levels
        on that scale; for `noise="log-speckle"` also with N×2 correlations.
    channels, sigma
        1 or 3, and the noise level or range that it was trained for, on the 0–255 scale.
    size_multiple
        What the sides of its images must be multiples of.
    receptive_field
        The side of the square that an output pixel depends on. It is measured if not given.
    precision, noise, architecture, source, licence, schedule, calibration
        Stored in the model: see `ModelInfo`.

    Examples
    --------
    >>> from torch import nn
    >>> from ered_onnx.export import export_module
    >>> class Smoother(nn.Module):
    ...     def forward(self, image, sigma):
    ...         return nn.functional.avg_pool2d(image, 3, 1, 1)
    >>> export_module(Smoother(), "smoother.onnx", channels=3, sigma=25).info.receptive_field
    3
    """
    path = Path(path)
    _check_request(path, precision, schedule)
    if not isinstance(module, nn.Module):
        raise InputError(f"the network must be a torch.nn.Module, not {type(module).__name__}")
    low, high = _sigma_range(sigma)
    info = ModelInfo(
        architecture=architecture or type(module).__name__,
        channels=channels,
        sigma_min=low,
        sigma_max=high,
        size_multiple=size_multiple,
        receptive_field=1 if receptive_field is None else receptive_field,
        precision=precision,
        noise=noise,
        source=source,
        licence=licence,
        schedule=schedule,
        calibration=calibration,
    )
    with _as_model_error():
        # Weight normalisation leaves computed tensors on a layer, and those refuse a deep copy.
        computed = {
            id(value): value.detach().clone()
            for layer in module.modules()
            for value in vars(layer).values()
            if getattr(value, "grad_fn", None) is not None
        }
        module = copy.deepcopy(module, computed).cpu().float().eval()
        if receptive_field is None:
            info = replace(info, receptive_field=measure_receptive_field(module, info))
    return _write(TorchDenoiser(module, info), path)
