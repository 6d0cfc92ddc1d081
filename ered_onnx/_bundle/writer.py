"""`bundle`: check the settings, fill in `restore`'s defaults, and write the graph to a file."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper

from ered_onnx import __version__
from ered_onnx._bundle.fast import TRANSFORMS
from ered_onnx._bundle.graphs import image_graph, radar_graph
from ered_onnx._bundle.inlined import InlinedModel
from ered_onnx._engine import contract, prepare
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._engine.graph import Graph
from ered_onnx._engine.network import Network
from ered_onnx._engine.session import Session
from ered_onnx._files.disk.atomic import check_writable, same_file, write_bytes
from ered_onnx._jobs.report import settings_as_json
from ered_onnx._physics import kernels
from ered_onnx._records.choices import TASK_OPTIONS
from ered_onnx._records.kernel_source import loaded_kernel
from ered_onnx._records.observation import Observation
from ered_onnx._records.plan import Plan
from ered_onnx._records.settings import Settings
from ered_onnx._tasks import task_named
from ered_onnx._tasks.prior import Prior
from ered_onnx.errors import InputError

FORMAT_VERSION = 1
# Not the denoisers' own prefix, so that a bundle is never taken for one.
PREFIX = contract.PREFIX + "bundle."
_TASKS = tuple(
    name for name, options in TASK_OPTIONS.items() if options.listed and not options.direct
)
_NO_BLUR = ((1,),)  # a placeholder for a kernel that is known only at run time


@dataclass(frozen=True, kw_only=True)
class Bundle:
    """A description of the file that `bundle` wrote.

    Attributes
    ----------
    path : Path
        The ONNX file.
    inputs : dict
        The shape of each float32 input, by name. A side of any length is given as a string.
    settings : dict
        The settings that are built in, defaults included, as in the file's metadata.
    model : str
        The denoiser's file name.

    Examples
    --------
    >>> import ered_onnx
    >>> ered_onnx.bundle("calm.onnx", "despeckle", sar="db").inputs
    {'observation': ('height', 'width'), 'looks': (1,)}
    """

    path: Path
    inputs: dict[str, tuple[int | str, ...]]
    settings: dict[str, Any]
    model: str


def _planned(settings: Settings, prior: Prior, **run_time: Any) -> Plan:
    """`restore`'s plan for a flat image, which holds the defaults that it would fill in."""
    page = np.full((8, 8), 0.5, np.float32)
    task = task_named(settings.task)
    return task.plan([Observation(values=page)], replace(settings, **run_time), prior)[0]


def _check(task: str, transform: object, channels: int | None, sar: str | None) -> None:
    if task not in _TASKS:
        raise InputError(f"cannot bundle the task {task!r}: use {', '.join(_TASKS)}")
    if transform is not None and transform not in TRANSFORMS:
        raise InputError(f"cannot bundle the transform {transform!r}: use {', '.join(TRANSFORMS)}")
    radar = task_named(task).radar
    allowed = (1,) if radar else (1, 3)
    if channels is not None and (type(channels) is not int or channels not in allowed):
        raise InputError(
            f"--channels must be {' or '.join(map(str, allowed))} for {task}, not {channels}"
        )
    if radar and sar is None:
        raise InputError("a despeckling bundle needs its units: --sar amplitude, intensity or db")


def _model_bytes(source: Network, winograd: bool) -> bytes:
    return (winograd and prepare.rewritten(source.content, "")) or source.content


def _serialised(graph: Graph, network: InlinedModel, metadata: dict[str, str]) -> bytes:
    model = helper.make_model(
        graph.proto,
        producer_name="ered-onnx",
        producer_version=__version__,
        ir_version=max(network.ir_version, onnx.IR_VERSION_2020_5_8),
        opset_imports=[helper.make_opsetid("", network.opset)],
    )
    helper.set_model_props(model, {PREFIX + key: text for key, text in metadata.items() if text})
    return model.SerializeToString()


def bundle(
    path: str | os.PathLike[str],
    task: str,
    *,
    model: str | os.PathLike[str] | None = None,
    channels: int | None = None,
    kernel: Any = None,
    noise: float | None = None,
    boundary: str | None = None,
    scale: int | None = None,
    looks: float | None = None,
    correlation: Any = None,
    sar: str | None = None,
    quality: str | None = None,
    iterations: int | None = None,
    transform: str | None = None,
    seed: int = 0,
    winograd: bool = False,
) -> Bundle:
    """Write a whole `fast` restoration as one ONNX file, which needs only ONNX Runtime.

    Parameters
    ----------
    path : str or path
        The file to write. It appears whole or not at all.
    task : {"deblur", "sr", "despeckle"}
    model : str or path, optional
        An exported denoiser, or a shipped one's name. By default, the one that `restore` takes.
    channels : {3, 1}, optional
        Colour (the default) or grey.
    kernel, noise, looks : optional
        Built in if given, and otherwise inputs of the graph. For "sr", `kernel` may be "bicubic".
    correlation : float, (float, float) or "input", optional
        Of neighbouring speckle intensities. It is built in, as 0 by default, unless it is "input".
    boundary, scale, sar, quality, iterations, transform, seed : optional
        As in `Settings`. `transform` is "none", "flip" or "rotation".
    winograd : bool
        Store the convolutions as `restore` runs them on the CPU. This does not suit a GPU.

    Returns
    -------
    Bundle

    Examples
    --------
    >>> import ered_onnx
    >>> list(ered_onnx.bundle("deblur.onnx", "deblur", noise=2).inputs)
    ['observation', 'kernel']
    """
    _check(task, transform, channels, sar)
    path, radar = Path(path), task_named(task).radar
    read = [Path(name) for name in (model, kernel) if isinstance(name, str | os.PathLike)]
    if any(same_file(path, name) for name in read):
        raise InputError(f"{path} is an input, and is never overwritten")
    check_writable(path)
    enlarges = "scale" in TASK_OPTIONS[task].settings
    bicubic = enlarges and isinstance(kernel, str) and kernel == "bicubic"
    # Not an input with a default value: ONNX Runtime for Node ignores what is fed to those.
    open_correlation = isinstance(correlation, str) and correlation == "input"
    asked = Settings(
        task=task,
        kernel=_NO_BLUR if bicubic or (kernel is None and not radar) else kernel,
        noise=noise,
        boundary=boundary,
        scale=scale,
        looks=looks,
        correlation=0 if open_correlation or (radar and correlation is None) else correlation,
        sar=sar,
        quality=quality,
        iterations=iterations,
        transform=transform,
        seed=seed,
    )
    prior = task_named(task).prior(Denoiser(model, "cpu", precision="full", threads=1), asked)
    source = prior.network
    assert source
    content = _model_bytes(source, winograd)
    network, channels = InlinedModel(content, source.name), 1 if radar else channels or 3

    if radar:
        pairs = (0, 0.5) if open_correlation else (asked.correlation,) * 2
        white, other = (_planned(asked, prior, looks=looks or 1, correlation=c) for c in pairs)
        fixed = None if open_correlation else asked.correlation
        settings = replace(white.settings, looks=asked.looks, correlation=fixed)
        calls = (white.settings.iterations or 1, other.settings.iterations or 1)
        second = prior.second if white.polished else None
        polisher = (
            InlinedModel(_model_bytes(second, winograd), second.name, "second/") if second else None
        )
        graph = radar_graph(settings, network, calls, polisher)
        built_in = settings_as_json(settings)
    else:
        # The model is fixed, so a noise level that is left open counts as a usual one.
        level = 5 if asked.noise is None else asked.noise
        planned, second = _planned(asked, prior, kernel=_NO_BLUR, noise=level), None
        settings = replace(planned.settings, noise=asked.noise)
        taps = kernels.bicubic(settings.scale or 1) if bicubic else loaded_kernel(asked.kernel)[0]
        taps = None if kernel is None else taps
        if taps is not None and taps.ndim == 3 and channels == 1:
            raise InputError("a colour kernel needs --channels 3")
        graph = image_graph(settings, network, channels, taps, prior.guarded)
        built_in = settings_as_json(settings) | {"kernel": None if taps is None else taps.tolist()}
    built_in = {name: value for name, value in built_in.items() if value is not None}
    built_in |= {"channels": channels, "winograd": content != source.content}
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "settings": json.dumps(built_in),
        "model": source.name,
        "model_sha256": source.sha256,
        "second_model": second.name if second else "",
        "second_model_sha256": second.sha256 if second else "",
        "model_licence": network.info.licence,
    }
    content = _serialised(graph, network, metadata)
    Session(content, threads=1, optimise=False)  # what does not load is not written
    write_bytes(path, content)
    inputs = {
        port.name: tuple(d.dim_param or d.dim_value for d in port.type.tensor_type.shape.dim)
        for port in graph.proto.input
    }
    return Bundle(path=path, inputs=inputs, settings=built_in, model=source.name)
