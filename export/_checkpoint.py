"""A checkpoint file as one flat dictionary of tensors."""

from collections.abc import Iterator
from pathlib import Path

from safetensors.torch import load_file
from torch import Tensor

from ered_onnx._text import printable
from ered_onnx.errors import ModelError
from ered_onnx.export._network import Weights
from ered_onnx.export._unpickle import unpickle

# DataParallel and torch.compile put these into the keys, at whatever depth they were applied.
_WRAPPERS = ("module", "_orig_mod")


def _tensors(node: object, path: tuple[str, ...], seen: set[int]) -> Iterator[tuple[str, Tensor]]:
    if isinstance(node, Tensor):
        yield ".".join(part for part in path if part not in _WRAPPERS), node
    elif isinstance(node, dict) and id(node) not in seen:
        seen.add(id(node))
        for key, child in node.items():
            if isinstance(key, str):
                yield from _tensors(child, (*path, *printable(key).split(".")), seen)


def read_weights(path: Path) -> Weights:
    """Read a checkpoint's tensors, under dotted keys such as `state_dict.m_head.weight`."""
    try:
        with path.open("rb") as stream:
            # A safetensors file opens with the length of its JSON header.
            is_safetensors = stream.read(9)[8:] == b"{"
            stream.seek(0)
            content = load_file(path) if is_safetensors else unpickle(stream)
        weights: dict[str, Tensor] = {}
        for key, tensor in _tensors(content, (), set()):
            if weights.setdefault(key, tensor) is not tensor:
                raise ModelError(f"it holds '{key}' twice, with and without a wrapper's prefix")
    except (OSError, ModelError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read {path}: {cause}") from error
    except Exception as error:  # a damaged pickle can raise anything
        raise ModelError(
            f"cannot read {path}: it is damaged, or neither a PyTorch nor a safetensors checkpoint"
        ) from error
    if not weights:
        raise ModelError(
            f"{path} holds no state dict. If it is a whole pickled model, which is never run "
            "here, save the model's state_dict() instead"
        )
    return weights
