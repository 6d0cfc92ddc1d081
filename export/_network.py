"""A PyTorch network on its way to ONNX, and what an architecture's `load` works with."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ered_onnx._engine.contract import ModelInfo
from ered_onnx.errors import EredError, ModelError

Weights = Mapping[str, Tensor]
_Value = TypeVar("_Value")
_Module = TypeVar("_Module", bound=nn.Module)


class Shape(NamedTuple):
    """The sizes of the images that a network takes. None stands for any."""

    batch: int | None = None
    height: int | None = None
    width: int | None = None

    def filled(self, batch: int, height: int, width: int) -> tuple[int, int, int]:
        """These sizes, with the given ones where any will do."""
        return self.batch or batch, self.height or height, self.width or width


@dataclass(frozen=True)
class TorchDenoiser:
    #: (image, sigma[, correlation]) -> denoised, for sides that are multiples of the size multiple.
    module: nn.Module
    info: ModelInfo
    #: What the graph must agree with, where that is not `module` itself.
    reference: Callable[..., Tensor] | None = None
    fixed: Shape = Shape()  # noqa: RUF009 (it is immutable)

    def __call__(self, *inputs: Tensor) -> Tensor:
        """Run the network in PyTorch, on copies of the inputs, in batches that it takes."""
        results = []
        for batch in zip(*(x.split(self.fixed.batch or len(x)) for x in inputs), strict=True):
            with torch.no_grad():
                result = (self.reference or self.module)(*(x.clone() for x in batch))
            if not isinstance(result, Tensor) or result.shape != batch[0].shape:
                raise ModelError("it must return one tensor with the shape of its image")
            results.append(result)
        return torch.cat(results)


def first_line(error: BaseException | None) -> str:
    """The cause of one of PyTorch's errors, which may come with pages of advice, in one line."""
    while isinstance(error, torch.onnx.OnnxExporterError) and error.__cause__:
        error = error.__cause__
    lines = str(error).strip().splitlines() or [type(error).__name__]
    line = lines[-1] if "TorchScript interpreter" in lines[0] else lines[0]
    return re.sub(r" at 0x[0-9a-f]+", "", line)[:300]


@contextmanager
def as_model_error() -> Iterator[None]:
    """Report whatever the network or PyTorch raises as a `ModelError` of one line."""
    try:
        yield
    except (EredError, MemoryError):
        raise
    except Exception as error:  # the network is the caller's code, and can raise anything
        raise ModelError(f"the network cannot be exported: {first_line(error)}") from error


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
