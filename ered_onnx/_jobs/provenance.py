"""Computing the digests of settings and models that a batch's ledger records."""

import hashlib
import json

from ered_onnx._engine.denoiser import Denoiser
from ered_onnx._jobs.job import Window
from ered_onnx._jobs.ledger import Provenance
from ered_onnx._jobs.object_digest import object_digest
from ered_onnx._jobs.report import settings_as_json
from ered_onnx._records.settings import Settings
from ered_onnx._tasks import task_named
from ered_onnx.transforms import Transform

_FFDNET_SHA256 = "4d431e15ad98984a5d34d813fdd984a8be2b0314d1e6ff5e04a79c2e46346914"  # in 1.0.0


def provenance_of(settings: Settings, window: Window | None, denoiser: Denoiser) -> Provenance:
    prior = task_named(settings.task).prior(denoiser, settings)
    models = [network.file for network in (prior.network, prior.second) if network]
    given = {k: value for k, value in settings_as_json(settings).items() if value is not None}
    given |= {"from_report": settings.from_report.digest()} if settings.from_report else {}

    def digest(hashes: list[str]) -> str:
        parts = [given, window, hashes, denoiser._precision, repr(denoiser._hints)]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()

    return Provenance(
        digest([model.sha256 for model in models]),
        "".join(model.digest for model in models if model.weight_files),
        tuple(file for model in models for file in model.weight_files),
        "" if _is_named(settings.transform) else object_digest(settings.transform),
        digest([_FFDNET_SHA256]) if denoiser._model is None else "",
    )


def _is_named(transform: str | Transform | None) -> bool:
    if transform is None or isinstance(transform, str):
        return True
    return type(transform).__module__ == Transform.__module__ and not vars(transform)
