"""The denoiser of one volume: volume-net, or a denoiser of images that is shown a few planes."""

import time
from functools import partial

import numpy as np

from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._engine.volume_net import VOLUME_NET, volume_net
from ered_onnx._notes import Note
from ered_onnx._physics.volume.convolution import corner, rounded_up
from ered_onnx._solvers.safeguards import safely_on_host
from ered_onnx._solvers.turns import CYCLIC, UPRIGHT, by_triples
from ered_onnx._solvers.volume_schedule import ROOT_NOISE
from ered_onnx._tasks.prior import _notes_on
from ered_onnx._types import Array, Denoise
from ered_onnx.errors import InputError, ModelError

_STRONGEST = 40 / 255  # noise that denoisers of images know well


class VolumePrior:
    """It works on roots of photon counts, and counts its calls."""

    def __init__(self, denoiser: Denoise, model: str, brightest: float) -> None:
        """`model` is the record's. `brightest` is the root that a denoiser of images takes as 1."""
        if not callable(denoiser):
            raise InputError("the denoiser must be a Denoiser, or a function of (image, σ)")
        self.calls, self.seconds, self._own = 0, 0.0, None
        self.name = self.sha256 = self.provider = ""
        #: What every run must say of the model.
        self.notes: tuple[Note, ...] = ()
        if isinstance(denoiser, Denoiser) and model == VOLUME_NET:
            own = self._own = volume_net(denoiser.device, denoiser._threads)
            self.name, self.sha256, self.provider = own.name, own.sha256, own.provider
        elif isinstance(denoiser, Denoiser):
            network = denoiser._network(model)
            self.name, self.sha256, self.provider = network.name, network.sha256, network.provider
            self.notes = _notes_on(network)
            denoiser = partial(safely_on_host, network.denoise)
        self._planes = by_triples(denoiser, max(brightest, ROOT_NOISE / _STRONGEST))
        #: The transformations that suit it, and the name of its schedule.
        self.turns, self.schedule = (UPRIGHT, VOLUME_NET) if self._own else (CYCLIC, "planes")

    def denoise(self, volume: Array, sigma: float, traits: Array | None = None) -> Array:
        """Remove what a data step has left, given its problem's `traits`, or else white noise."""
        began = time.perf_counter()
        if self._own is None:
            result = self._planes(volume, sigma)
        elif traits is not None:
            result = self._own(volume, sigma, traits)
        else:
            missing = np.subtract(rounded_up(volume.shape), volume.shape)
            gain = np.float32(ROOT_NOISE / max(sigma, 1e-3))
            padded = gain * np.pad(volume, [(0, n) for n in missing], "reflect")
            result = self._own(padded, ROOT_NOISE, None)[corner(volume.shape)] / gain
        if not np.isfinite(result).all():
            raise ModelError("the denoiser returned NaN or infinity")
        self.calls, self.seconds = self.calls + 1, self.seconds + time.perf_counter() - began
        return result
