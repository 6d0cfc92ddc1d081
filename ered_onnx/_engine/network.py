"""One model file, as a function of pictures of any size, colour and noise level."""

import hashlib
import math
import threading
from pathlib import Path

import numpy as np

from ered_onnx._engine import contract, prepare
from ered_onnx._engine.cache import cache_folder
from ered_onnx._engine.contract import ModelInfo
from ered_onnx._engine.foreign import ForeignModel, ModelHints
from ered_onnx._engine.session import CPU, VERSION, Device, EngineCache, Session
from ered_onnx._types import Array
from ered_onnx.errors import ModelError

# Below this noise level, the rounding of int8 would show in the result. A draft may lose a little.
INT8_FROM, INT8_DRAFT_FROM = 18 / 255, 12 / 255
# More contrast than this would leave the range of pictures. For weaker noise still, only a share
# of the model's change is made.
MOST_GAIN = 1.5
_TENSORRT_SIDES = (1, 1024, 2048)  # the smallest, usual and largest that an engine takes


def _engine_cache(info: ModelInfo, sha256: str) -> EngineCache:
    """One profile for every shape, turned or not, so that an engine is built only once."""
    profiles = []
    for batch, side in zip((1, 1, 3 // info.channels), _TENSORRT_SIDES, strict=True):
        profile = f"{contract.IMAGE}:{batch}x{info.channels}x{side}x{side},{contract.SIGMA}:{batch}"
        if info.noise == "log-speckle":
            profile += f",{contract.CORRELATION}:{batch}x2"
        profiles.append(profile)
    # TensorRT does not notice by itself when the weights or ONNX Runtime have changed.
    return EngineCache(cache_folder("tensorrt") / f"{sha256[:24]}-{VERSION}", *profiles)


class Network:
    """`device` is a definite one, not "auto"."""

    def __init__(
        self, path: Path, device: str, threads: int | None, int8: bool, hints: ModelHints | None
    ) -> None:
        self.name, self._device, self._threads = path.name, device, threads
        try:
            self.content = path.read_bytes()
        except OSError as error:
            raise ModelError(f"cannot read the model {path}: {error.strerror}") from error
        self.sha256 = hashlib.sha256(self.content).hexdigest()
        self._sessions: dict[bool, Session] = {}
        self._lock = threading.Lock()
        self._foreign: ForeignModel | None = None
        try:
            self.info = self._describe(path, hints)
            self._int8 = (
                int8 and device == "cpu" and bool(self.info.calibration) and prepare.has_vnni()
            )
            # On the CPU, each form of the graph waits until a call needs it.
            self.provider = CPU if device == "cpu" else self._session(rough=False).provider
        except ModelError as error:
            raise ModelError(f"cannot use the model {path}: {error}") from error

    def _describe(self, path: Path, hints: ModelHints | None) -> ModelInfo:
        if path.suffix.lower() in (".pth", ".pt", ".ckpt", ".safetensors"):
            raise ModelError("it is a checkpoint; convert it with ered-onnx export")
        info = ModelInfo.from_metadata(Session(path, threads=1, optimise=False).metadata)
        if info and hints:
            raise ModelError("it describes itself, so the --model-… options do not apply")
        if info:
            return info
        self._sessions[False] = Session(path, self._device, threads=self._threads)
        self._foreign = ForeignModel(self._sessions[False], hints or ModelHints())
        return self._foreign.info

    def _session(self, rough: bool) -> Session:
        with self._lock:
            if rough not in self._sessions:
                graph: bytes | Path = self.content
                engines = None
                if self._device == "cpu":
                    graph = prepare.prepared(
                        self.content, self.sha256, self.info.calibration if rough else ""
                    )
                elif Device.parse(self._device).kind == "tensorrt":
                    engines = _engine_cache(self.info, self.sha256)
                self._sessions[rough] = Session(
                    graph, self._device, threads=self._threads, engines=engines
                )
            return self._sessions[rough]

    def _run(self, batch: Array, sigma: float, rough: bool = False, **extra: Array) -> Array:
        if self._foreign:
            result = self._foreign(batch, sigma)
        else:
            feeds = {
                contract.IMAGE: np.ascontiguousarray(batch, np.float32),
                contract.SIGMA: np.full(len(batch), sigma, np.float32),
            }
            result = self._session(rough).run(feeds | extra)
        if result.shape != batch.shape:
            raise ModelError(f"{self.name} turned shape {batch.shape} into {result.shape}")
        return result

    def denoise(self, picture: Array, sigma: float, rough: bool = False) -> Array:
        """Remove Gaussian noise. `rough` allows int8."""
        if self.info.noise != "gaussian":
            raise ModelError(f"{self.name} only despeckles, and only with the fast method")
        rough = rough and self._int8
        planes = np.moveaxis(np.atleast_3d(picture), 2, 0)
        # Three copies of a grey plane have the noise of a colour picture at σ√3 in its brightness.
        copies = max(self.info.channels // len(planes), 1)
        level = float(sigma) * math.sqrt(copies)
        batch = np.broadcast_to(planes, (copies, *planes.shape))
        batch = batch.reshape(-1, self.info.channels, *planes.shape[1:])
        # Noise outside the model's range is brought inside by changing the contrast.
        known = min(max(level, self.info.sigma_min / 255), self.info.sigma_max / 255)
        if math.isclose(known, level, rel_tol=1e-6):
            result = self._run(batch, level, rough)
        else:
            gain = known / max(level, known / MOST_GAIN)
            result = 0.5 + (self._run(0.5 + (batch - 0.5) * gain, known, rough) - 0.5) / gain
            result = batch + (level * gain / known) * (result - batch)
        result = result.reshape(copies, *planes.shape)
        planes = result.mean(0) if copies > 1 else result[0]
        return planes[0] if picture.ndim == 2 else np.moveaxis(planes, 0, 2)

    def despeckle(self, logs: Array, sigma: float, correlation: tuple[float, float]) -> Array:
        """Log intensity to log reflectivity, with a log-speckle model."""
        known = min(max(sigma, self.info.sigma_min / 255), self.info.sigma_max / 255)
        gain = max(known / sigma, 1)  # weak speckle is nearly Gaussian, so it can be magnified
        extra = {contract.CORRELATION: np.array([correlation], np.float32)}
        return self._run(logs[None, None] * gain, known, False, **extra)[0, 0] / gain
