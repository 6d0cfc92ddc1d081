"""Scoring one case, and the file that keeps finished ones.

The file is JSON lines. The first gives the format version, and each later one a case.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ered_onnx import __version__
from ered_onnx._bench.cases import Case, digest
from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._engine.network import Network
from ered_onnx._files.disk import journal
from ered_onnx._measures.quality import psnr, ssim
from ered_onnx._physics.blur.operator import Blur, upsample
from ered_onnx._pipeline.arrays import restore
from ered_onnx._records.settings import Settings
from ered_onnx._tasks import task_named
from ered_onnx.errors import DivergenceError, OutputError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Model:
    """A model to score. One without a name is the default, which differs from row to row."""

    name: str
    denoiser: Denoiser
    preset: str | None = None

    @property
    def network(self) -> Network:
        return self.denoiser._network(self.name)

    def for_settings(self, settings: Settings) -> "Model":
        """This model, named as the one that `restore` takes for `settings`. It must be fit."""
        network = task_named(settings.task).prior(self.denoiser, settings).network
        assert network
        return replace(self, name=self.name or network.file.path.stem)

    def identity(self) -> list[str]:
        """What a stored score depends on. The provider affects its seconds."""
        denoiser, network = self.denoiser, self.network
        return [network.file.digest, network.provider, denoiser._precision, repr(denoiser._hints)]


@dataclass(frozen=True)
class Score:
    psnr: float = 0.0
    ssim: float = 0.0
    calls: int = 0
    seconds: float = 0.0
    diverged: bool = False


def baseline(case: Case) -> Score:
    """The observation's own score, after bicubic interpolation if it is smaller."""
    image, clean = case.observed(), case.sample.values
    if scale := case.problem.scale:
        image = upsample(image, scale, Blur(case.problem.kernel, image.shape, scale).offset)
    return Score(psnr(image, clean), ssim(image, clean))


def _measure(model: Model, case: Case, settings: Settings) -> Score:
    # The method's draws must not repeat those of the noise.
    settings = replace(settings, seed=settings.seed + 2**63)
    if settings.kernel is not None:
        settings = replace(settings, tone_curve="none")  # the paper blurs the stored values
    try:
        result = restore(case.observed(), settings, denoiser=model.denoiser)
    except DivergenceError:
        return Score(diverged=True)
    image, clean = result.image, case.sample.values
    return Score(psnr(image, clean), ssim(image, clean), result.calls, result.seconds)


class Scores:
    """Scores a case, unless the file has it under a hash of the image, model and settings."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._known: dict[str, Score] = {}
        #: How many cases had to be run.
        self.measured = 0
        header, *lines = journal.read_lines(path) or [b'{"format_version": %d}' % FORMAT_VERSION]
        try:
            version = json.loads(header)["format_version"]
        except (ValueError, KeyError, TypeError) as error:
            raise OutputError(f"{path} is no record of cases: move it away") from error
        if version != FORMAT_VERSION:
            raise OutputError(
                f"{path} has format version {version} and this release reads "
                f"{FORMAT_VERSION}: choose another output folder"
            )
        for line in lines:
            # A line that a crash tore only costs its case a second run.
            with suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                self._known[entry["key"]] = Score(
                    **{name: type(usual)(entry[name]) for name, usual in asdict(Score()).items()}
                )

    def __call__(self, model: Model, case: Case, settings: Settings) -> Score:
        described = {name: value for name, value in vars(settings).items() if value is not None}
        if settings.kernel is not None:
            described["kernel"] = digest(settings.kernel)
        content = [__version__, model.identity(), digest(case.sample.values), described]
        key = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
        if key not in self._known:
            score = self._known[key] = _measure(model, case, settings)
            names = {"model": model.name, "picture": case.sample.name, "settings": described}
            journal.append(self._path, FORMAT_VERSION, {"key": key} | asdict(score) | names)
            self.measured += 1
        return self._known[key]
