"""Exporting a checkpoint of a known architecture, a saved program, or any PyTorch module."""

import copy
import hashlib
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

from ered_onnx._engine.catalogue import PUBLISHED
from ered_onnx._engine.convention import Convention, conventions
from ered_onnx._files.disk.atomic import check_writable, same_file
from ered_onnx._solvers.schedule import Schedule
from ered_onnx.errors import InputError, ModelError
from ered_onnx.export._check import TOLERANCES
from ered_onnx.export._checkpoint import read_weights
from ered_onnx.export._convert import Export, convert
from ered_onnx.export._download import fetch
from ered_onnx.export._network import Shape, TorchDenoiser, as_model_error
from ered_onnx.export._probe import probe
from ered_onnx.export._program import load_program, program_kind
from ered_onnx.export._recognise import recognise
from ered_onnx.export._silence import silenced


def _sigma_range(sigma: float | Sequence[float] | None) -> tuple[float, float] | None:
    if sigma is None:
        return None
    ends = tuple(sigma) if isinstance(sigma, Sequence) else (sigma, sigma)
    if len(ends) != 2 or not 0 <= ends[0] <= ends[1] < math.inf or ends[1] == 0:
        raise InputError("sigma must be a positive noise level, or a range from low to high")
    return float(ends[0]), float(ends[1])


def _check_request(path: Path, precision: str, schedule: str, white: float | None) -> None:
    if white is not None and not 0 < white < math.inf:
        raise InputError(f"white must be a positive number, not {white}")
    if precision not in TOLERANCES:
        raise InputError(f"unknown precision '{precision}': choose from {', '.join(TOLERANCES)}")
    if schedule:
        Schedule.from_json(schedule)
    check_writable(path)


def _refuse_options(kind: str, **options: object) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(f"--{name.replace('_', '-')} does not apply to {kind}")


@contextmanager
def _in_pytorch() -> Iterator[None]:
    """Keep PyTorch quiet, leave its random numbers as they were, and report failures in a line."""
    with as_model_error(), silenced(), torch.random.fork_rng(devices=[]):
        yield


def _conventions(
    network: TorchDenoiser, white: float | None, predicts_noise: bool | None
) -> list[Convention]:
    """The conventions that the network may have. Logs have no white."""
    if network.info.noise == "log-speckle":
        _refuse_options("a log-speckle model", white=white)
        return conventions(False, 1.0, None, predicts_noise)
    return conventions(network.info.conditioning != "blind", white, None, predicts_noise)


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
    trust: bool = False,
    size_multiple: int | None = None,
    receptive_field: int | None = None,
    white: float | None = None,
    predicts_noise: bool | None = None,
) -> Export:
    """Convert a checkpoint file, or a published one by its name, to an ONNX model at `path`.

    Parameters
    ----------
    checkpoint, path
        A PyTorch, Lightning, safetensors, torch.export or TorchScript file, or a name from
        `ered-onnx models`; the output.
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
    trust
        Allows a torch.export or TorchScript file, whose loading can run any code that is in it.
    size_multiple, receptive_field, white, predicts_noise
        As for `export_module`. The first two are only for such a file.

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
    _check_request(path, precision, schedule, white)
    sigma = _sigma_range(sigma)
    if not os.path.isfile(file):  # noqa: PTH113 (Path.is_file raises on an impossible name)
        published = PUBLISHED.get(os.fspath(checkpoint))
        if published is None:
            raise ModelError(
                f"{checkpoint} is neither a file nor a published checkpoint: {', '.join(PUBLISHED)}"
            )
        file, source = fetch(published, progress), source or published.url
    if same_file(path, file):
        raise InputError(f"{path} is the checkpoint itself: choose another output")

    shape = {"size_multiple": size_multiple, "receptive_field": receptive_field}
    layers = {"activation": activation, "alpha": alpha}
    with _in_pytorch():
        if kind := program_kind(file):
            _refuse_options(f"a {kind} program", prefix=prefix, **layers)
            module, fixed = load_program(file, kind, trust)
            network, notes = probe(
                module, fixed, channels=None, sigma=sigma, architecture=kind, **shape
            )
        else:
            network, notes = recognise(read_weights(file), file.name, prefix, sigma=sigma, **layers)
            _refuse_options(network.info.architecture, **shape)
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
        possible = _conventions(network, white, predicts_noise)
        return convert(replace(network, info=info), path, possible, notes)


def export_module(
    module: nn.Module,
    path: str | os.PathLike[str],
    *,
    channels: int | None = None,
    sigma: float | tuple[float, float] | None = None,
    size_multiple: int | None = None,
    receptive_field: int | None = None,
    precision: str = "fp32",
    noise: str = "gaussian",
    architecture: str = "",
    source: str = "",
    licence: str = "",
    schedule: str = "",
    calibration: str = "",
    white: float | None = None,
    predicts_noise: bool | None = None,
) -> Export:
    """Convert any `module(image)` or `module(image, sigma)` to an ONNX model at `path`.

    What is not given is found by trial calls. The module is not changed.

    Parameters
    ----------
    module, path
        The network and the output. It is called with N×C×H×W images, and N noise levels if it
        takes them. With `noise="log-speckle"` it is called as `module(logs, sigma, correlation)`:
        N×1×H×W log intensities, their N deviations, and N×2 correlations, down and across.
    channels, sigma
        1 or 3, and the noise level or range that it was trained for, on the 0–255 scale. A network
        that takes no σ is blind, unless this is one level.
    size_multiple, receptive_field
        What the sides of its images must be multiples of, and the side of the square that an
        output pixel depends on.
    white, predicts_noise
        The value of white in its images, and whether it returns the noise and not the image.
    precision, noise, architecture, source, licence, schedule, calibration
        Stored in the model: see `ModelInfo`.

    Examples
    --------
    >>> from torch import nn
    >>> from ered_onnx.export import export_module
    >>> class Smoother(nn.Module):
    ...     def forward(self, image):
    ...         return nn.functional.avg_pool2d(image, 3, 1, 1)
    >>> export_module(Smoother(), "smoother.onnx", channels=3, sigma=25).info.receptive_field
    3
    """
    path = Path(path)
    _check_request(path, precision, schedule, white)
    if not isinstance(module, nn.Module):
        raise InputError(f"the network must be a torch.nn.Module, not {type(module).__name__}")
    if noise == "log-speckle" and sigma is None:
        raise InputError("a log-speckle model needs sigma, the range that it was trained for")
    with _in_pytorch():
        # Weight normalisation leaves computed tensors on a layer, and those refuse a deep copy.
        computed = {
            id(value): value.detach().clone()
            for layer in module.modules()
            for value in vars(layer).values()
            if getattr(value, "grad_fn", None) is not None
        }
        network, notes = probe(
            copy.deepcopy(module, computed).cpu().float().eval(),
            Shape(),
            channels=channels,
            sigma=_sigma_range(sigma),
            size_multiple=size_multiple,
            receptive_field=receptive_field,
            architecture=architecture or type(module).__name__,
            precision=precision,
            noise=noise,
            source=source,
            licence=licence,
            schedule=schedule,
            calibration=calibration,
        )
        return convert(network, path, _conventions(network, white, predicts_noise), notes)
