"""The public handle on a model."""

import os
import threading
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from ered_onnx._engine import automatic, blind
from ered_onnx._engine.catalogue import FFDNET, shipped_models
from ered_onnx._engine.contract import ModelInfo
from ered_onnx._engine.device import Device
from ered_onnx._engine.foreign import ModelHints
from ered_onnx._engine.network import Network
from ered_onnx._types import Array
from ered_onnx.errors import DeviceError, InputError, ModelError


class Denoiser:
    """An ONNX denoiser on a device. Make it once and reuse it, from any number of threads.

    Parameters
    ----------
    model
        A file, or the name of a shipped model. Without one, a call runs the published FFDNet, and
        `restore` takes the shipped model that suits the task and the quality.
    device
        "auto", "cpu", "cuda[:N]", "tensorrt[:N]", "migraphx[:N]", "directml[:N]", "coreml" or
        "openvino[:N]". Options of its provider may follow, as in "openvino,device_type=CPU".
    precision
        "auto" lets the `fast` method make calls in int8 where the noise hides the rounding, and
        "full" never does.
    threads
        How many to use on the CPU. The default is one for each core.
    hints
        How to call a model that another tool exported.

    Examples
    --------
    >>> import numpy as np
    >>> from ered_onnx import Denoiser
    >>> noisy = np.random.default_rng(0).normal(0.5, 25 / 255, (32, 32, 3))
    >>> bool(Denoiser(device="cpu")(noisy, 25 / 255).std() < 5 / 255)
    True
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | None = None,
        device: str = "auto",
        *,
        precision: str = "auto",
        threads: int | None = None,
        hints: ModelHints | None = None,
    ) -> None:
        if precision not in ("auto", "full"):
            raise InputError(f"unknown precision '{precision}': use auto or full")
        if threads is not None and not 1 <= threads <= 1024:
            raise InputError(f"threads must be from 1 to 1024, not {threads}")
        if hints and model is None:
            raise InputError("the --model-… options describe a file given with --model")
        self._model = None if model is None else os.fspath(model)
        self._requested_device, self._precision, self._threads, self._hints = (
            device,
            precision,
            threads,
            hints,
        )
        self._networks: dict[str, Network] = {}
        self._lock = threading.Lock()
        self._automatic = Device.parse(device).kind == "auto"
        #: The device in use, such as "cpu" or "cuda:0", and why if "auto" settled for the CPU.
        self.device, self.fallback = (
            automatic.candidate() if self._automatic else (str(Device.parse(device)), None)
        )
        # Only the shipped models on the CPU are sure to work, so only they can wait for a call.
        if self._model is not None or self.device != "cpu":
            self._network()

    def _for_workers(self, device: str) -> Self:
        """Make the copies that are unpickled in other processes run on `device`."""
        self._requested_device = str(Device.parse(device))
        return self

    def _network(self, preferred: str = "") -> Network:
        """The caller's model, or else the shipped one called `preferred`. Each opens once."""
        name = preferred or FFDNET if self._model is None else self._model
        with self._lock:
            if name not in self._networks:
                path = shipped_models().get(name) or Path(name)
                options = (self._threads, self._precision == "auto", self._hints)
                try:
                    network = Network(path, self.device, *options)
                    if self._automatic and not self._networks:
                        automatic.require_gain(network, self.device)
                    self._networks[name] = network
                except DeviceError as error:
                    if not self._automatic:
                        raise
                    self.device, self.fallback = "cpu", str(error)
                    self._networks[name] = Network(path, self.device, *options)
            return self._networks[name]

    @property
    def info(self) -> ModelInfo:
        return self._network().info

    @property
    def sha256(self) -> str:
        return self._network().sha256

    @property
    def provider(self) -> str:
        """The execution provider that ONNX Runtime really started."""
        return self._network().provider

    def __call__(self, picture: Array, sigma: float) -> Array:
        """Denoise a float H×W or H×W×3 image. `sigma` is in its units: 25 / 255, say."""
        picture = np.asarray(picture)
        if picture.ndim < 2 or picture.shape[2:] not in ((), (1,), (3,)) or not picture.size:
            raise InputError(f"an image must be H×W or H×W×3, not of shape {picture.shape}")
        if picture.dtype.kind != "f":
            raise InputError(f"a denoiser takes floats in [0, 1], not {picture.dtype}")
        if not 0 <= sigma < float("inf"):
            raise InputError(f"sigma must be a number from 0 up, not {sigma}")
        network = self._network()
        if network.info.conditioning == "blind":
            return blind.denoise(network, picture, sigma)
        return network.denoise(picture, sigma)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the arguments: another process opens the model itself, on its own device."""
        own_file = self._model is not None and self._model not in shipped_models()
        model = str(Path(str(self._model)).absolute()) if own_file else self._model
        digest = self._network().file.digest if own_file else ""
        return shared, (
            model,
            self._requested_device,
            self._precision,
            self._threads,
            self._hints,
            digest,
        )


_SHARING = threading.Lock()


@cache
def _opened(digest: str, model: str | None, device: str, **options: Any) -> Denoiser:
    denoiser = Denoiser(model, device, **options)
    if digest and denoiser._network().file.digest != digest:
        raise ModelError(f"{model} is not the same file in every process")
    return denoiser


def shared(
    model: str | None = None,
    device: str = "auto",
    precision: str = "auto",
    threads: int | None = None,
    hints: ModelHints | None = None,
    digest: str = "",
) -> Denoiser:
    """This process's one denoiser with these arguments. The model must have `digest`, if given."""
    with _SHARING:
        return _opened(digest, model, device, precision=precision, threads=threads, hints=hints)
