"""Which device "auto" takes."""

from functools import partial

import numpy as np

from ered_onnx._cores import usable_cores
from ered_onnx._engine import needs, processor, runtime, trial, verdicts
from ered_onnx._engine.device import PROVIDERS, Device
from ered_onnx._engine.network import Network
from ered_onnx._types import Array
from ered_onnx.errors import DeviceError

#: A device must be this many times as fast, so that a busy machine does not make a tie a win.
_LEAST_GAIN = 1.25
_SIDE = 256


def candidate() -> tuple[str, str | None]:
    """The device to try, and None; or else "cpu", and the reason that there is none."""
    reasons = []
    for kind, provider in PROVIDERS.items():
        if provider.automatic != "never" and provider.name in runtime.built_providers():
            if not (missing := needs.missing(Device(kind))):
                return str(Device(kind)), None
            reasons.append(missing)
    no_provider = "this build of ONNX Runtime runs no GPU: see ered-onnx doctor"
    return "cpu", "; ".join(reasons) or no_provider


def call(network: Network, planes: Array, sigma: float, quantised: bool = False) -> Array:
    """Run a model of either kind on the planes of `trial.scene`."""
    if network.info.noise == "log-speckle":
        return network.despeckle(planes[0], sigma, (0, 0), quantised)
    return network.denoise(np.moveaxis(planes, 0, 2), sigma, quantised)


def require_gain(network: Network, device: str) -> None:
    """Raise a DeviceError if the network's device must prove quicker than the CPU, and does not.

    The CPU runs its fastest form of the model, in int8 if that is allowed.
    """
    if Device.parse(device).provider.automatic != "quicker":
        return

    def quicker() -> bool:
        given = trial.scene(network.info, _SIDE, _SIDE)
        calls = (partial(call, each, *given, True) for each in (network.on_cpu(), network))
        return verdicts.speedup(*calls) > _LEAST_GAIN

    machine = (processor.features(), network.threads or usable_cores(), network.reduced)
    if not verdicts.kept((device, network.file.digest, *machine), quicker):
        raise DeviceError(f"a trial did not find {device} quicker than the CPU")
