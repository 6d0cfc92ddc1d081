"""Finding a known network among the tensors of a checkpoint."""

from collections.abc import Iterator

from ered_onnx._engine.catalogue import trained_noise
from ered_onnx.errors import InputError, ModelError
from ered_onnx.export._architectures import ARCHITECTURES, Architecture
from ered_onnx.export._network import Choices, TorchDenoiser, Weights


def _candidates(weights: Weights) -> Iterator[tuple[Architecture, str]]:
    # Where a checkpoint holds both, the moving average is the one meant for inference.
    keys = sorted(weights, key=lambda key: not key.startswith("params_ema."))
    for architecture in ARCHITECTURES:
        for key in keys:
            for anchor in architecture.ANCHORS:
                if weights[key].ndim == 4 and f".{key}".endswith(f".{anchor}"):
                    prefix = key.removesuffix(anchor)
                    # Alone, the network inside a gradient-step denoiser is no denoiser.
                    if "student_grad." not in prefix:
                        yield architecture, prefix


def recognise(
    weights: Weights, name: str, prefix: str | None, **options: object
) -> tuple[TorchDenoiser, list[str]]:
    """The network in the checkpoint called `name`, and a line for each choice made about it."""
    candidates = list(_candidates(weights))
    places = list(dict.fromkeys(place.rstrip(".") for _, place in candidates))
    listing = ", ".join(f"'{place}'" for place in places)
    if prefix is not None and places:
        candidates = [found for found in candidates if found[1].rstrip(".") == prefix.rstrip(".")]
        if not candidates:
            raise InputError(f"{name} has no network under '{prefix}', only under {listing}")

    cause = f"its first key is '{next(iter(weights))}'"
    for architecture, place in candidates:
        inner = {key.removeprefix(place): w for key, w in weights.items() if key.startswith(place)}
        choices = Choices(trained_noise(name), **options)
        try:
            network = architecture.load(inner, choices)
        except (KeyError, ModelError) as error:
            fault = f"{error} is missing" if isinstance(error, KeyError) else error
            cause = f"it resembles {architecture.NAME}, but {fault}"
            break
        except InputError:
            raise
        except (IndexError, RuntimeError, TypeError, ValueError):
            cause = f"it resembles {architecture.NAME}, but its layers do not fit together"
            break
        if network is None:
            continue
        if choices.unused:
            raise InputError(
                f"--{next(iter(choices.unused))} does not apply to {architecture.NAME}"
            )
        if len(places) > 1 and prefix is None:
            choices.notes.append(
                f"weights: '{place.rstrip('.')}' of {listing} (assumed; --prefix changes it)"
            )
        return network, choices.notes
    raise ModelError(
        f"{name} is not a checkpoint that can be exported: {cause}. Supported: "
        f"{', '.join(architecture.NAME for architecture in ARCHITECTURES)}; "
        "save any other network with torch.export, or pass it to ered_onnx.export.export_module"
    )
