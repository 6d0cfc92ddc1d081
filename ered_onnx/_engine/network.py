"""One model file, as a function of images of any size, colour and noise level."""

import hashlib
import math
import threading
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from ered_onnx._cores import cores_are_shared, usable_cores
from ered_onnx._engine import contract, prepare, processor, runtime, tensorrt, trial
from ered_onnx._engine.cache import cache_folder
from ered_onnx._engine.catalogue import shipped_int8
from ered_onnx._engine.contract import Calibration, ModelInfo
from ered_onnx._engine.device import CPU, Device
from ered_onnx._engine.failures import DeviceMemoryError
from ered_onnx._engine.foreign import ForeignModel, ModelHints
from ered_onnx._engine.model_file import ModelFile
from ered_onnx._engine.session import Session
from ered_onnx._lazy import lazy
from ered_onnx._types import Array
from ered_onnx.errors import DeviceError, ModelError

# Noise below a model's range is raised into it by multiplying the contrast, by at most this. For
# weaker noise still, only a share of the model's change is applied.
MOST_GAIN = 1.5


class Network:
    """A model on one device, which may not be "auto".

    `reduced` allows int8 on the CPU, and TF32 on CUDA.
    """

    def __init__(
        self, path: Path, device: str, threads: int | None, reduced: bool, hints: ModelHints | None
    ) -> None:
        self.name, self._device, self._hints = path.name, device, hints
        self.threads, self.reduced = threads, reduced
        self._on_tensorrt = Device.parse(device).kind == "tensorrt"
        self.file = ModelFile(path)
        self.sha256 = self.file.sha256
        #: By whether they run in int8, and by their number of threads.
        self._sessions: dict[tuple[bool, int | None], Session] = {}
        #: The largest side that TensorRT's engine takes.
        self._engine_side = 0
        self._lock = threading.Lock()
        self._foreign: ForeignModel | None = None
        self._trial: trial.Trial | None = None
        try:
            self.info = self._describe(path, hints)
            self.content = b"" if self._foreign else self.file.whole()
        except ModelError as error:
            raise ModelError(f"cannot use the model {path}: {error}") from error
        self._calibration, int8 = Calibration.of(self.info), reduced and device == "cpu"
        self._int8 = int8 and bool(self._calibration.peaks)
        # Without TF32, cuDNN is denied the tensor cores in half precision too.
        self._tf32 = reduced or self.info.precision == "fp16"
        self._int8_graph: Path | None
        self._int8_graph, self.int8_from = shipped_int8(path) or (None, self._calibration.sigmas)
        #: Whether `despeckle` has an int8 form.
        self.despeckles_quantised = int8 and self.info.architecture == "SpeckleNet"
        # On the CPU, each form of the graph waits until a call needs it.
        self.provider = CPU if device == "cpu" else self._try_device()

    def on_cpu(self) -> "Network":
        """The same model with the same settings, opened anew on the CPU."""
        return Network(self.file.path, "cpu", self.threads, self.reduced, self._hints)

    def _describe(self, path: Path, hints: ModelHints | None) -> ModelInfo:
        """Read the model's metadata, or else probe its graph.

        That is done on the CPU, so that a fault of the model is never taken for one of the device.
        """
        if path.suffix.lower() in (".pth", ".pt", ".ckpt", ".safetensors"):
            raise ModelError("it is a checkpoint; convert it with ered-onnx export")
        info = ModelInfo.from_metadata(Session(path, threads=1, optimise=False).metadata)
        if info and hints:
            raise ModelError("it describes itself, so the --model-… options do not apply")
        if info:
            return info
        session = Session(path, threads=self.threads)
        self._foreign = ForeignModel(session, hints or ModelHints(), self.file.digest)
        if self._device != "cpu":
            self._foreign.execute = self._execute
        return self._foreign.info

    @lazy
    def quantises(self) -> bool:
        """Whether `denoise` uses int8 where it is allowed to."""
        if not self._int8 or processor.has_vnni():
            return self._int8
        forms = (partial(self._open, quantised, 0, 1) for quantised in (False, True))
        return processor.int8_pays(
            self.file.digest, self.info.channels, self.int8_from.early, *forms
        )

    def _try_device(self) -> str:
        """Open the device, which must pass the trial call, and return its provider."""
        planes, sigma = trial.scene(self.info, *trial.SIDES)
        speckle = self.info.noise == "log-speckle"
        extra = {contract.CORRELATION: np.full((1, 2), 0.2, np.float32)} if speckle else {}
        self._run(planes[None], sigma, False, **extra)  # the CPU's answer, which `_execute` keeps
        if self._on_tensorrt:  # each engine is tried when it is built, and no image needs one yet
            return self._open_device({}).provider
        return self._session(False, 0, self.threads).provider

    def _free_shapes(self, side: int, batch: int) -> tensorrt.Shapes:
        """The shape of each input that is not fixed, for square images of this side."""
        if self._foreign:
            return self._foreign.free_shapes(side)
        shapes = {contract.IMAGE: (batch, self.info.channels, side, side), contract.SIGMA: (batch,)}
        speckle = self.info.noise == "log-speckle"
        return {**shapes, contract.CORRELATION: (batch, 2)} if speckle else shapes

    def _open_device(self, options: Mapping[str, object]) -> Session:
        """Open the plain graph on the device, with these further options for its provider."""
        graph = self.file.path if self._foreign else self.content
        return Session(graph, self._device, threads=self.threads, options=options, tf32=self._tf32)

    def _compiled_folder(self) -> Path:
        """Where the device keeps what it compiles, apart for each model and each set of options."""
        device = Device.parse(self._device)
        options = hashlib.sha256(repr(device.options).encode()).hexdigest()[:8]
        name = f"{self.file.digest[:24]}-{runtime.VERSION}"
        return cache_folder(device.kind) / (f"{name}-{options}" if device.options else name)

    def _open_engine(self, side: int) -> Session:
        """Open TensorRT with an engine for sides up to `side`, or else with one that grows."""
        # Our own graphs pad an image themselves, and a grey one takes colours as a batch.
        smallest = self._free_shapes(self.info.size_multiple if self._foreign else 1, 1)
        batch = 3 // self.info.channels if self.info.noise == "gaussian" else 1
        options = partial(tensorrt.engine_options, self._compiled_folder(), side)
        try:
            return self._open_device(options(smallest, self._free_shapes(side, batch)))
        except DeviceError as error:
            if not tensorrt.refuses_profiles(error):
                raise
        return self._open_device(options({}, {}))

    def _open(self, quantised: bool, side: int, threads: int | None) -> Session:
        """Open a session: of a faster graph on the CPU, and elsewhere one that passes the trial.

        `side` is the largest that TensorRT's engine must take.
        """
        if quantised and self._int8_graph:
            return Session(self._int8_graph, threads=threads)
        if self._trial is None:
            calibration = prepare.MEASURED if self.despeckles_quantised else self._calibration
            graph = prepare.prepared(
                self.content, self.file.digest, calibration if quantised else None
            )
            return Session(graph, threads=threads)
        options = {}
        if name := Device.parse(self._device).provider.cache_option:
            with suppress(OSError):  # without a cache, each start pays again
                self._compiled_folder().mkdir(parents=True, exist_ok=True)
                options[name] = str(self._compiled_folder())
        session = self._open_engine(side) if self._on_tensorrt else self._open_device(options)
        self._trial.check(session, self._device)
        return session

    def _session(self, quantised: bool, side: int, threads: int | None) -> Session:
        """The session that `_open` gives, opened only if none that is kept will do."""
        with self._lock:
            if side > self._engine_side:
                self._sessions.clear()  # first, so that the larger engine has its memory
            session = self._sessions.get((quantised, threads))
            if session is None or (session.inherited and self._device == "cpu"):
                session = self._sessions[quantised, threads] = self._open(quantised, side, threads)
                self._engine_side = side
            return session

    def _execute(self, feeds: Mapping[str, Array], quantised: bool = False) -> Array:
        """Run the graph in the session that suits this call."""
        if self._device != "cpu" and self._trial is None:  # the first call is the trial's
            cpu = Session(self.file.path, threads=self.threads, optimise=False)
            self._trial = trial.Trial(feeds, cpu, self.info)
            return self._trial.expected
        side, threads = tensorrt.engine_side(feeds) if self._on_tensorrt else 0, self.threads
        if threads is None and self._device == "cpu" and cores_are_shared():
            threads = max(usable_cores() - 1, 1)  # another tile's thread has the last core
        session = self._session(quantised, side, threads)
        try:
            return session.run(feeds)
        except DeviceMemoryError:
            with self._lock:
                if side:  # an engine that is too large fails for the smallest image too
                    self._sessions.clear()
            raise

    def _run(self, batch: Array, sigma: float, quantised: bool = False, **extra: Array) -> Array:
        if self._foreign:
            result = self._foreign(batch, sigma)
        else:
            feeds = {
                contract.IMAGE: np.ascontiguousarray(batch, np.float32),
                contract.SIGMA: np.full(len(batch), sigma, np.float32),
            }
            result = self._execute(feeds | extra, quantised)
        if result.shape != batch.shape:
            raise ModelError(f"{self.name} turned shape {batch.shape} into {result.shape}")
        return result

    def denoise(self, image: Array, sigma: float, quantised: bool = False) -> Array:
        """Remove Gaussian noise. `quantised` allows int8."""
        if self.info.noise != "gaussian":
            raise ModelError(f"{self.name} only despeckles, and only with the fast method")
        quantised = quantised and self.quantises
        planes = np.moveaxis(np.atleast_3d(image), 2, 0)
        # Three copies of a grey plane have the noise of a colour image at σ√3 in its brightness.
        copies = max(self.info.channels // len(planes), 1)
        level = float(sigma) * math.sqrt(copies)
        batch = np.broadcast_to(planes, (copies, *planes.shape))
        batch = batch.reshape(-1, self.info.channels, *planes.shape[1:])
        # Noise outside the model's range is brought inside by changing the contrast.
        known = min(max(level, self.info.sigma_min / 255), self.info.sigma_max / 255)
        if math.isclose(known, level, rel_tol=1e-6):
            result = self._run(batch, level, quantised)
        else:
            gain = known / max(level, known / MOST_GAIN)
            result = 0.5 + (self._run(0.5 + (batch - 0.5) * gain, known, quantised) - 0.5) / gain
            result = batch + (level * gain / known) * (result - batch)
        result = result.reshape(copies, *planes.shape)
        planes = result.mean(0) if copies > 1 else result[0]
        return planes[0] if image.ndim == 2 else np.moveaxis(planes, 0, 2)

    def despeckle(
        self, logs: Array, sigma: float, correlation: tuple[float, float], quantised: bool = False
    ) -> Array:
        """Log intensity to log reflectivity, with a log-speckle model. `quantised` allows int8."""
        quantised = quantised and self.despeckles_quantised
        known = min(max(sigma, self.info.sigma_min / 255), self.info.sigma_max / 255)
        gain = max(known / sigma, 1)  # weak speckle is nearly Gaussian, so it can be magnified
        extra = {contract.CORRELATION: np.array([correlation], np.float32)}
        return self._run(logs[None, None] * gain, known, quantised, **extra)[0, 0] / gain
