"""The denoiser of one restoration, whatever the caller handed in, with its calls counted."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ered_onnx._engine import blind
from ered_onnx._engine.catalogue import SPECKLE_NET, shipped_models
from ered_onnx._engine.contract import ModelInfo
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._engine.network import Network
from ered_onnx._notes import Note
from ered_onnx._records.choices import TASK_OPTIONS
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.settings import Settings
from ered_onnx._solvers.equivariant import EquivariantDenoiser
from ered_onnx._solvers.safeguards import safely_on_host
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError, ModelError

# All that tiling can assume of a plain function.
_UNKNOWN = ModelInfo(
    architecture="function",
    channels=3,
    sigma_min=0,
    sigma_max=255,
    size_multiple=8,
    receptive_field=129,
)


def innermost(denoiser: Denoise) -> tuple[Denoise, int]:
    """Return what is inside any means over transformations, and how often one call calls that."""
    calls = 1
    while isinstance(denoiser, EquivariantDenoiser):
        calls *= denoiser.calls
        denoiser = denoiser.denoiser
    return denoiser, calls


def _check_blind(name: str, how: Settings | Decisions) -> None:
    """Refuse a run that must set the strength of a denoiser which cannot be told one."""
    if not TASK_OPTIONS[how.task].direct or how.method != "fast" or how.likelihood:
        raise ModelError(
            f"{name} is blind, and serves only denoise with the fast method: a solver sets the "
            "strength of each call, which a blind model cannot be told. Use a model that takes σ"
        )
    if (how.strength or 0) > 1:
        raise ModelError(f"{name} is blind, so --strength cannot be above 1")


def _notes_on(network: Network) -> tuple[Note, ...]:
    """Return what every run must say of its model."""
    found = network._foreign.notes if network._foreign else ()
    if not network.info.warning:
        return found
    text = f"do not trust the model {network.name}: {network.info.warning}"
    return (*found, Note("model-warning", text, doubt=True))


class Prior:
    def __init__(self, denoiser: Denoise, how: Settings | Decisions, specialist: str) -> None:
        """Wrap a denoiser for one run. If the caller named no model, it takes the shipped one that
        a record names, or else `specialist`."""
        if not callable(denoiser):
            raise InputError("the denoiser must be a Denoiser, or a function of (image, σ)")
        self.denoiser = denoiser
        record = how if isinstance(how, Decisions) else Decisions(task=how.task)
        # Where there is a PSF, a strength above 1 sharpens the result instead.
        self._sigma_factor = 1.0 if record.psf else max(record.strength, 1.0)
        #: Whether a function is shown grey images as three channels, as its caller passed them.
        self.in_colour = False
        inner, self._calls_each = innermost(denoiser)
        self._wrapped = None if isinstance(denoiser, Denoiser) else denoiser
        specialist = specialist if self._wrapped is None else ""
        name = record.model if record.model in shipped_models() else specialist
        self.network = inner._network(name) if isinstance(inner, Denoiser) else None
        self.info = self.network.info if self.network else _UNKNOWN
        if self.network and self.info.noise != "gaussian" and specialist != SPECKLE_NET:
            raise ModelError(
                f"{self.network.name} only despeckles, with the fast method's defaults"
            )
        #: Whether the model finds the noise for itself, and so must see the image as it is.
        self.blind = self.info.conditioning == "blind"
        if self.network and self.blind:
            _check_blind(self.network.name, how)
        self.notes = _notes_on(self.network) if self.network else ()
        #: The Gaussian denoiser that polishes a despeckling, unless the user named a model.
        self.second = None
        if isinstance(inner, Denoiser) and inner._model is None and self.info.noise != "gaussian":
            self.second = inner._network()
        #: Whether the safeguards apply. They were made for the shipped models alone.
        self.guarded = bool(self.network and self.network.file.path in shipped_models().values())
        self.calls, self.seconds = 0, 0.0

    def _counted(self, function: Callable[..., Array], image: Array, *rest: object) -> Array:
        began = time.perf_counter()
        result = function(image, *rest)
        self.seconds += time.perf_counter() - began
        self.calls += self._calls_each
        if np.shape(result) != image.shape:
            raise ModelError(f"the denoiser turned shape {image.shape} into {np.shape(result)}")
        return result

    def denoise(self, image: Array, sigma: float, quantised: bool = False) -> Array:
        if self._wrapped is not None:
            return self._counted(self._wrapped, image, sigma)
        network = self.second or self.network
        assert network
        if self.blind:
            return self._counted(partial(blind.denoise, network), image, sigma)
        return self._counted(network.denoise, image, sigma, quantised)

    def denoise_image(self, image: Array, sigma: float, quantised: bool = False) -> Array:
        """Denoise an image with black at 0 and white at 1, with the shipped models' safeguards."""
        sigma = sigma * self._sigma_factor
        if self.guarded:
            return safely_on_host(partial(self.denoise, quantised=quantised), image, sigma)
        if self.in_colour and not self.network:
            return self.denoise(np.repeat(image[..., None], 3, 2), sigma).mean(2)
        return self.denoise(image, sigma, quantised)

    def despeckle(
        self, logs: Array, sigma: float, correlation: tuple[float, float], quantised: bool
    ) -> Array:
        assert self.network
        return self._counted(self.network.despeckle, logs, sigma, correlation, quantised)
