"""`ered-onnx doctor`: what is installed, what really starts, and whether it computes correctly."""

import os
import platform
import re
import sys
import time
from collections.abc import Iterator

import click

from ered_onnx import __version__
from ered_onnx._cli.messages import say
from ered_onnx.errors import EredError

_SHOWN = (
    r"numpy|scipy|onnx|opencv.*python.*|onnxruntime.*|nvidia-.*|tensorrt.*|openvino|torch|rasterio"
    r"|dask"
)
# The wheels of each family install the same files, over one another.
_FAMILIES = (
    r"onnxruntime(-(gpu|directml|migraphx|openvino|rocm|qnn|training))?",
    r"opencv.*python.*",
)
_SIDE = 256


def _installed() -> dict[str, str]:
    """The version of each installed package that bears on a fault report."""
    from importlib.metadata import distributions

    found = {str(d.name).lower().replace("_", "-"): d.version for d in distributions()}
    return {name: found[name] for name in sorted(found) if re.fullmatch(_SHOWN, name)}


def clashes(names: list[str]) -> Iterator[str]:
    """A line for each set of these packages that cannot be installed together."""
    for family in _FAMILIES:
        rivals = [name for name in names if re.fullmatch(family, name)]
        if len(rivals) > 1:
            yield (
                f"{' and '.join(rivals)} overwrite each other's files: run "
                f"'pip uninstall {' '.join(rivals)}', then install one of them"
            )


def _trial(model: str | None, device: str) -> tuple[bool, str]:
    """Compare a call on the device with the CPU's. Returns whether they agree, and a report."""
    import numpy as np

    from ered_onnx._engine import automatic, trial
    from ered_onnx._engine.catalogue import PHOTO_NET, shipped_models
    from ered_onnx._engine.denoiser import Denoiser
    from ered_onnx._engine.session import Session

    network = Denoiser(model or PHOTO_NET, device)._network()
    planes, sigma = trial.scene(network.info, _SIDE, _SIDE)
    automatic.call(network, planes, sigma)  # the first call pays for buffers and searches
    began = time.perf_counter()
    result = automatic.call(network, planes, sigma)
    milliseconds = 1000 * (time.perf_counter() - began)
    if model:
        expected = automatic.call(network.on_cpu(), planes, sigma)
    else:  # the plain graph, so that the CPU's faster form is tried too
        feeds = {"image": planes[None], "sigma": np.array([sigma], "f4")}
        expected = Session(shipped_models()[PHOTO_NET]).run(feeds)[0].transpose(1, 2, 0)
    difference = float(abs(result - expected).max())
    right = difference <= trial.tolerance(network.info)
    verdict = "works" if right else "GIVES WRONG RESULTS"
    return right, (
        f"{verdict}: {network.provider}, {milliseconds:.0f} ms for {_SIDE}x{_SIDE}, "
        f"{difference:.1e} from the CPU's result"
    )


def _automatic(model: str | None) -> str:
    """The device that "auto" takes, and why if that is the CPU."""
    from ered_onnx._engine.denoiser import Denoiser

    try:
        denoiser = Denoiser(model)
    except EredError as error:
        return str(error)
    return denoiser.device + (f" ({denoiser.fallback})" if denoiser.fallback else "")


def _int8() -> str:
    """Whether the shipped models run in int8 here, in words."""
    from ered_onnx._engine.catalogue import PHOTO_NET
    from ered_onnx._engine.denoiser import Denoiser

    used = Denoiser(PHOTO_NET, "cpu")._network().quantises
    return "yes" if used else "no, a trial did not find it both right and faster"


@click.command("doctor", short_help="Check the installation and the devices.")
@click.option("--model", metavar="FILE", help="Try this denoiser, and not the shipped PhotoNet.")
@click.option("--device", metavar="NAME", help="Try only this device, and fail unless it works.")
def command(model: str | None, device: str | None) -> int:
    """Print versions, try each device with a timed call, and say what any other needs."""
    installed = _installed()
    say(f"ered-onnx {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for name, version in installed.items():
        say(f"  {name} {version}")
    problems = list(clashes(list(installed)))
    for problem in problems:
        say(f"problem: {problem}")
    try:
        from ered_onnx._cores import usable_cores
        from ered_onnx._engine import cache, nvidia, runtime
        from ered_onnx._engine.device import PROVIDERS
        from ered_onnx._engine.failures import WrongResultError
    except (ImportError, AttributeError) as error:  # what is left of two wheels, less one
        raise EredError(f"ONNX Runtime does not import, so reinstall it: {error}") from error

    say(f"providers in this build: {', '.join(runtime.built_providers())}")
    if needs := nvidia.needs():
        say(f"an NVIDIA GPU needs: {needs}")
    say(f"cores to use: {usable_cores()} of {os.cpu_count()}")
    say(f"int8 on this processor: {_int8()}")
    say(f"cache: {cache.cache_folder('graphs').parent}")
    healthy = not problems
    here = [kind for kind, row in PROVIDERS.items() if kind == "cpu" or sys.platform in row.systems]
    for name in [device] if device else here:
        try:
            right, line = _trial(model, name)
        except EredError as error:
            optional = not device and name != "cpu" and not isinstance(error, WrongResultError)
            right, line = optional, str(error).removeprefix(f"cannot use {name}:0: ")
        healthy &= right
        say(f"{name}: {line}")
    if not device:
        say(f"auto: {_automatic(model)}")
    return int(not healthy)
