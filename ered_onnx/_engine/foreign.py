"""ONNX denoisers from other tools: working out how to call them."""

import hashlib
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass, replace

import numpy as np

from ered_onnx import __version__
from ered_onnx._engine import scoring
from ered_onnx._engine.cache import cache_folder
from ered_onnx._engine.contract import ASSUMED_FIELD, ASSUMED_SIGMA_MAX, ModelInfo
from ered_onnx._engine.convention import Convention, conventions
from ered_onnx._engine.session import Port, Session
from ered_onnx._files.disk.atomic import write_bytes
from ered_onnx._notes import Note
from ered_onnx._types import Array
from ered_onnx.errors import EredError, InputError, ModelError

_TYPES = {"tensor(float)": np.float32, "tensor(float16)": np.float16, "tensor(double)": np.float64}


@dataclass(frozen=True, kw_only=True)
class ModelHints:
    """How to call another tool's model, where its graph cannot tell.

    Units and outputs that are left at their defaults are found by trying the model on a sample.

    Parameters
    ----------
    noise
        The one noise level, on the 0–255 scale, of a model that has no input for it. Without
        it, such a model is taken as blind.
    channels
        1 or 3, where the graph leaves it open.
    white, sigma_white
        The value of white in the model's images, and in its σ if that differs.
    predicts_noise
        Whether the model returns the noise and not the clean image.

    Examples
    --------
    >>> from ered_onnx import ModelHints
    >>> dncnn = ModelHints(noise=25, predicts_noise=True)  # for Denoiser(path, hints=dncnn)
    """

    noise: float | None = None
    channels: int | None = None
    white: float = 1.0
    sigma_white: float | None = None
    predicts_noise: bool = False

    def __post_init__(self) -> None:
        for name in ("noise", "white", "sigma_white"):
            value = getattr(self, name)
            if value is not None and not 0 < value < float("inf"):
                raise InputError(f"the model's {name.replace('_', ' ')} must be a positive number")


def _is_image(port: Port) -> tuple[bool, bool, int]:
    """A sort key that prefers large, many-channel, four-dimensional inputs not called σ."""
    named_as_level = any(word in port.name.lower() for word in ("sigma", "level", "map"))
    return len(port.shape) == 4, not named_as_level, sum(side != 1 for side in port.shape[1:])


class ForeignModel:
    """Any denoising graph as (N×C×H×W image in [0, 1], σ) -> image, worked out by trial calls.

    Given the `digest` of the model's files, it is tried on the sample only once on this machine.
    """

    def __init__(self, session: Session, hints: ModelHints, digest: str = "") -> None:
        #: Runs the graph. The owner may replace it with a run on a GPU.
        self.execute: Callable[[Mapping[str, Array]], Array] = session.run
        ports = session.inputs or [Port("", (), "")]
        self._image, *others = sorted(ports, key=_is_image, reverse=True)
        if len(self._image.shape) != 4 or len(others) > 1:
            raise ModelError("it is no denoiser: it must take a 4-D image and at most a σ")
        if any(port.type not in _TYPES for port in session.inputs):
            raise ModelError("its inputs must be floating-point numbers")
        self._sigma = others[0] if others else None
        shape = self._image.shape
        self._channels_last = shape[3] in (1, 2, 3, 4) and shape[1] not in (1, 2, 3, 4)
        planes, *self._fixed = (shape[3], *shape[1:3]) if self._channels_last else shape[1:]
        self._sigma_plane = self._sigma is None and planes in (2, 4)
        channels = planes - self._sigma_plane if planes else hints.channels
        if channels is None:
            raise ModelError("its number of channels is open: give --model-channels 1 or 3")
        takes_sigma = bool(self._sigma or self._sigma_plane)
        if takes_sigma and hints.noise:
            raise ModelError("it takes σ as an input, so --model-noise does not apply")
        blind = not (takes_sigma or hints.noise)
        self.info = ModelInfo(
            architecture="unknown",
            channels=channels,
            sigma_min=hints.noise or 0.0,
            sigma_max=hints.noise or ASSUMED_SIGMA_MAX,
            conditioning="blind" if blind else "",
            size_multiple=self._find_multiple(channels),
            receptive_field=ASSUMED_FIELD,
            precision="fp16" if self._image.type == "tensor(float16)" else "fp32",
        )
        given = (None if hints.white == 1 else hints.white, hints.sigma_white)
        possible = conventions(takes_sigma, *given, hints.predicts_noise or None)
        self._convention, fault = self._tried(possible, digest)
        if fault and blind:
            raise ModelError(
                f"it has no input for σ, and as a blind model {fault}: give the level it was "
                "trained for with --model-noise"
            )
        self.info = replace(self.info, warning=fault)
        #: What the trial found that the hints did not say.
        self.notes: tuple[Note, ...] = ()
        if self._convention != possible[0]:
            self.notes = (Note("model-convention", f"by trial, the model {self._convention}"),)

    def _tried(self, possible: list[Convention], digest: str) -> tuple[Convention, str]:
        """The convention that suits the model and its fault, if any, from the cache or a trial."""
        key = json.dumps([__version__, digest, astuple(self.info), list(map(astuple, possible))])
        path = cache_folder("trials") / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
        with suppress(OSError, ValueError, TypeError, LookupError):
            index, fault = json.loads(path.read_bytes())
            return possible[index], str(fault)
        found = scoring.find_convention(self._run_any_size, self.info, possible)
        fault = scoring.score(found.applied_to(self._run_any_size), self.info).fault
        with suppress(EredError):  # without a cache, each start pays again
            if digest:
                write_bytes(path, json.dumps([possible.index(found), fault]).encode())
        return found, fault

    def _find_multiple(self, channels: int) -> int:
        """The least power of two for which the graph runs on sides that are odd multiples of it."""
        failure = None
        for multiple in (1, 2, 4, 8, 16, 32, 64, 128):
            sides = [fixed or multiple * (64 // multiple + 1 | 1) for fixed in self._fixed]
            try:
                self._run(np.full((1, channels, *sides), 0.5, np.float32), 0.1)
            except ModelError as error:
                failure = error
            else:
                return multiple
        raise ModelError(f"it runs at none of the sizes tried: {failure}")

    def _as_input(self, planes: Array, port: Port) -> Array:
        planes = np.repeat(planes, port.shape[0] or 1, 0)
        planes = np.moveaxis(planes, 1, 3) if self._channels_last else planes
        return np.ascontiguousarray(planes, _TYPES[port.type])

    def free_shapes(self, side: int) -> dict[str, tuple[int, ...]]:
        """The shape of each input that is not fixed, for an image whose free sides are `side`."""
        sides = [fixed or side for fixed in self._fixed]
        feeds = self._feeds(np.zeros((1, self.info.channels, *sides), np.float32), 0)
        ports = filter(None, (self._image, self._sigma))
        return {port.name: feeds[port.name].shape for port in ports if None in port.shape}

    def _feeds(self, image: Array, sigma: float) -> dict[str, Array]:
        plane = np.full_like(image[:, :1], sigma)
        planes = np.concatenate([image, plane], 1) if self._sigma_plane else image
        feeds = {self._image.name: self._as_input(planes, self._image)}
        if port := self._sigma:
            if len(port.shape) == 4 and any(side != 1 for side in port.shape[1:]):
                feeds[port.name] = self._as_input(plane, port)
            else:
                feeds[port.name] = np.full([n or 1 for n in port.shape], sigma, _TYPES[port.type])
        return feeds

    def _run(self, image: Array, sigma: float) -> Array:
        """Run the graph on one image, of a size that it takes and in its own units."""
        result = self.execute(self._feeds(image, sigma))
        if result.ndim == 4 and self._channels_last:
            result = np.moveaxis(result, 3, 1)
        if result.shape[1:] != image.shape[1:]:
            raise ModelError(f"an image of shape {image.shape} came back as {result.shape}")
        return result[:1].astype(np.float32)

    def _run_in_patches(self, image: Array, sigma: float, axis: int = 2) -> Array:
        """Cover each axis of fixed size with overlapping patches, and keep their middles."""
        if axis == 4:
            return self._run(image, sigma)
        length, side = image.shape[axis], self._fixed[axis - 2]
        if side is None or side == length:
            return self._run_in_patches(image, sigma, axis + 1)
        margin = min(side // 4, ASSUMED_FIELD // 4)
        widths = [(margin, side) if n == axis else (0, 0) for n in range(4)]
        padded, parts = np.pad(image, widths, mode="symmetric"), []
        for start in range(0, length, side - 2 * margin):
            patch = padded.take(range(start, start + side), axis)
            patch = self._run_in_patches(patch, sigma, axis + 1)
            parts.append(patch.take(range(margin, side - margin), axis))
        return np.concatenate(parts, axis).take(range(length), axis)

    def __call__(self, batch: Array, sigma: float) -> Array:
        return self._convention.applied_to(self._run_any_size)(batch, sigma)

    def _run_any_size(self, batch: Array, sigma: float) -> Array:
        height, width = batch.shape[2:]
        widths = [(0, 0), (0, 0), *((0, -n % self.info.size_multiple) for n in (height, width))]
        images = np.pad(batch, widths, mode="edge")
        results = [self._run_in_patches(image[None], sigma) for image in images]
        return np.concatenate(results)[..., :height, :width]
