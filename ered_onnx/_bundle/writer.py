"""`bundle`: check the settings, fill in `restore`'s defaults, and write the graph to a file."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper, version_converter

from ered_onnx import __version__
from ered_onnx._bundle.fast import TRANSFORMS
from ered_onnx._bundle.graphs import blur_graph, denoising_graph, radar_graph
from ered_onnx._bundle.inlined import InlinedGraph, InlinedModel
from ered_onnx._engine import contract, prepare
from ered_onnx._engine.catalogue import shipped_file
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._engine.graph import Graph
from ered_onnx._engine.network import Network
from ered_onnx._engine.session import Session
from ered_onnx._files.disk.atomic import check_writable, same_file, write_bytes
from ered_onnx._jobs.report import settings_as_json
from ered_onnx._measures import reduction
from ered_onnx._physics.psf import ColourPsf, PsfGrid, psf_of
from ered_onnx._records.choices import TASK_OPTIONS, TASKS
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.kernel_source import loaded_kernel
from ered_onnx._records.observation import Observation
from ered_onnx._records.settings import Settings
from ered_onnx._records.used import used_settings
from ered_onnx._tasks import task_named
from ered_onnx._tasks.prior import Prior
from ered_onnx.errors import InputError

FORMAT_VERSION = 1
# Not the denoisers' own prefix, so that a bundle is never taken for one.
PREFIX = contract.PREFIX + "bundle."
_NO_BLUR = ((1,),)
# Placeholders for what is known only at run time. The defaults, the model included, follow them.
_PLACEHOLDERS: dict[str, Any] = {"kernel": _NO_BLUR, "noise": 5, "looks": 1, "correlation": 0}
_WORDS = {"kernel": ("auto",), "noise": ("input", "auto"), "correlation": ("input",)}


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


def _at_run_time(task: str, given: dict[str, Any]) -> dict[str, str]:
    """The settings that are not built in, each with its source: an "input", or "auto"."""
    own = {"kernel", "noise", "looks"}.intersection(TASK_OPTIONS[task].settings)
    later = {name: "input" for name in own if given[name] is None}
    for name, words in _WORDS.items():
        if isinstance(given[name], str) and given[name].lower() in words:
            later[name] = given[name].lower()
    if task == "deblur" and "kernel" in later:  # as in `Settings`, "auto" is the same as None
        later["kernel"] = "input"
    if given["noise"] is None and (task == "denoise" or later.get("kernel") == "auto"):
        later["noise"] = "auto"
    if task == "deblur" and later.get("noise") == "auto":
        raise InputError("a deblurring bundle cannot estimate --noise: give it, or leave it out")
    return later


def _planned(settings: Settings, prior: Prior, **run_time: Any) -> Decisions:
    """Return `restore`'s record for a flat image, which holds the defaults that it fills in."""
    page = np.full((8, 8), 0.5, np.float32)
    task = task_named(settings.task)
    return task.plan([Observation(values=page)], replace(settings, **run_time), prior.denoiser)[
        0
    ].decided


def _check(task: str, transform: object, channels: int | None, sar: str | None) -> None:
    if task not in TASKS:
        raise InputError(f"cannot bundle the task {task!r}: use {', '.join(TASKS)}")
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


def _inlined(source: Network, winograd: bool, prefix: str) -> tuple[InlinedModel, bool]:
    """The model, and whether its convolutions could be put in Winograd's form."""
    rewritten = winograd and prepare.rewritten(source.content, "")
    return InlinedModel(rewritten or source.content, source.name, prefix), bool(rewritten)


def _estimator(network: InlinedModel) -> InlinedGraph:
    """The model that finds an upscaling's kernel and noise. It must share the denoiser's opset."""
    model = onnx.load(shipped_file(reduction.MODEL))
    # A denoiser's operators mean the same in every opset from the least up to this model's.
    network.opset = max(network.opset, model.opset_import[0].version)
    return InlinedGraph(version_converter.convert_version(model, network.opset), "estimator/")


def _despeckling(
    asked: Settings, prior: Prior, network: InlinedModel, later: dict[str, str], winograd: bool
) -> tuple[Graph, dict[str, Any], Network | None]:
    """The graph, its settings, and the second model that it holds, if any."""
    pairs = (0, 0.5) if "correlation" in later else (asked.correlation,) * 2
    white, other = (_planned(asked, prior, correlation=pair) for pair in pairs)
    unknown: dict[str, Any] = dict.fromkeys(later)
    settings = replace(used_settings(white), **unknown)
    calls = (white.iterations or 1, other.iterations or 1)
    second = prior.second if white.polished else None
    polisher = _inlined(second, winograd, "second/")[0] if second else None
    return radar_graph(settings, network, calls, polisher), settings_as_json(settings), second


def _optical(
    asked: Settings, prior: Prior, network: InlinedModel, channels: int, later: dict[str, str]
) -> tuple[Graph, dict[str, Any]]:
    """The graph of any other task, and its settings."""
    blurs = asked.kernel is not None
    settings = used_settings(_planned(asked, prior, kernel=_NO_BLUR if blurs else None))
    settings = replace(settings, noise=None) if "noise" in later else settings
    estimated = {name for name, source in later.items() if source == "auto"}
    taps = None if "kernel" in later else loaded_kernel(asked.kernel)[0]
    psf = None if taps is None else psf_of(taps)
    if isinstance(psf, PsfGrid):
        raise InputError("a bundle takes one PSF, and not a grid of them")
    if isinstance(psf, ColourPsf) and channels == 1:
        raise InputError("a colour kernel needs --channels 3")
    if blurs:
        estimator = _estimator(network) if estimated else None
        graph = blur_graph(settings, network, channels, prior.guarded, taps, estimator, estimated)
    else:
        graph = denoising_graph(settings, network, channels, prior.guarded, bool(estimated))
    kernel = {"kernel": None if taps is None else taps.tolist()}
    return graph, settings_as_json(settings) | kernel | dict.fromkeys(sorted(estimated), "auto")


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
    noise: float | str | None = None,
    tone_curve: str | float | None = None,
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
    task : {"deblur", "sr", "denoise", "despeckle"}
    model : str or path, optional
        An exported denoiser, or a shipped one's name. By default, the one that `restore` takes.
    channels : {3, 1}, optional
        Colour (the default) or grey.
    kernel, looks : optional
        Built in if given, and otherwise inputs of the graph. For "sr", `kernel` may be "bicubic",
        or "auto", which the graph estimates from each image.
    noise : float, "input" or "auto", optional
        Built in, an input, or estimated by the graph. The default is "auto" for "denoise" and
        with an estimated kernel, and otherwise "input". "deblur" cannot estimate it.
    tone_curve : "none", "srgb" or float, optional
        The curve, or the gamma, that was applied after the blur. The default is "none".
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
    given: dict[str, Any] = {"kernel": kernel, "noise": noise}
    given |= {"looks": looks, "correlation": correlation}
    # Those are not inputs with a default value: ONNX Runtime for Node ignores what is fed to such.
    later = _at_run_time(task, given)
    given |= {"correlation": 0} if radar and correlation is None else {}
    asked = Settings(
        task=task,
        tone_curve=tone_curve,
        boundary=boundary,
        scale=scale,
        sar=sar,
        quality=quality,
        iterations=iterations,
        transform=transform,
        seed=seed,
        **given | {name: _PLACEHOLDERS[name] for name in later},
    )
    if asked.tone_curve == "auto":
        raise InputError("a bundle cannot choose its --tone-curve: use none, srgb or a gamma")
    prior = task_named(task).prior(Denoiser(model, "cpu", precision="full", threads=1), asked)
    source, second, channels = prior.network, None, 1 if radar else channels or 3
    assert source
    network, rewritten = _inlined(source, winograd, "denoiser/")
    if radar:
        graph, built_in, second = _despeckling(asked, prior, network, later, winograd)
    else:
        graph, built_in = _optical(asked, prior, network, channels, later)
    built_in = {name: value for name, value in built_in.items() if value is not None}
    built_in |= {"channels": channels, "winograd": rewritten}
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "settings": json.dumps(built_in),
        "model": source.name,
        "model_sha256": source.sha256,
        "second_model": second.name if second else "",
        "second_model_sha256": second.sha256 if second else "",
        "model_licence": network.info.licence,
        "model_warning": network.info.warning,
    }
    content = _serialised(graph, network, metadata)
    Session(content, threads=1, optimise=False)  # what does not load is not written
    write_bytes(path, content)
    inputs = {
        port.name: tuple(d.dim_param or d.dim_value for d in port.type.tensor_type.shape.dim)
        for port in graph.proto.input
    }
    return Bundle(path=path, inputs=inputs, settings=built_in, model=source.name)
