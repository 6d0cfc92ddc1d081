"""The types that every architecture's `load` takes and returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor, nn

from ered_onnx._engine.contract import ModelInfo
from ered_onnx.errors import ModelError

Weights = Mapping[str, Tensor]
_Value = TypeVar("_Value")
_Module = TypeVar("_Module", bound=nn.Module)


@dataclass(frozen=True)
class TorchDenoiser:
    #: (image, sigma[, correlation]) -> denoised, for sides that are multiples of the size multiple.
    module: nn.Module
    info: ModelInfo
    #: What the graph must agree with, where that is not `module` itself.
    reference: Callable[..., Tensor] | None = None


class Choices:
    """The user's answers to what a checkpoint cannot tell, and a record of what was assumed."""

    def __init__(self, published_sigma: tuple[float, float] | None = None, **given: object) -> None:
        self._published_sigma = published_sigma
        self.unused = {name: value for name, value in given.items() if value is not None}
        self.notes: list[str] = []

    def take(self, name: str, default: _Value, label: str) -> _Value:
        value: _Value = self.unused.pop(name, None)  # type: ignore[assignment]
        origin = "as given"
        if value is None:
            value, origin = default, f"assumed; --{name} changes it"
        self.notes.append(f"{label}: {_show(value)} ({origin})")
        return value

    def sigma_range(self, low: float, high: float) -> tuple[float, float]:
        return self.take("sigma", self._published_sigma or (low, high), "trained for noise")


def _show(value: object) -> str:
    if isinstance(value, tuple):
        return " to ".join(f"{end:g}" for end in dict.fromkeys(value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def filled(module: _Module, weights: Weights) -> _Module:
    """Load `weights`, or name the first tensor that does not fit: none may be left out."""
    wanted = module.state_dict()
    for key in sorted(wanted.keys() | weights.keys()):
        if key.endswith("num_batches_tracked"):
            continue
        if key not in weights:
            raise ModelError(f"'{key}' is missing")
        if key not in wanted:
            raise ModelError(f"it has no place for '{key}'")
        if wanted[key].shape != weights[key].shape:
            raise ModelError(
                f"'{key}' has shape {tuple(weights[key].shape)}, not {tuple(wanted[key].shape)}"
            )
        if not weights[key].float().isfinite().all():
            raise ModelError(f"'{key}' holds NaN or infinity")
    module.load_state_dict(weights, strict=False)
    return module.eval()
