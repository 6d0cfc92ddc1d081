"""Comparing an exported graph with PyTorch."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ered_onnx._engine.contract import IMAGE
from ered_onnx._engine.session import Session
from ered_onnx._types import Array
from ered_onnx.errors import ModelError
from ered_onnx.export._network import TorchDenoiser
from ered_onnx.export._samples import sample

TOLERANCES = {"fp32": 1e-4, "fp16": 2e-2}
# Height, width, and where in the model's range the noise of each image of the batch lies.
# None is the traced shape, so whatever the tracer froze shows.
_CASES = ((48, 64, [0.5]), (37, 21, [0.02, 0.25, 1.0]), (19, 42, [0.1]), (1, 3, [0.75]))

Case = tuple[dict[str, Array], Array]  # the graph's inputs, and what PyTorch makes of them


def _shape(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def _expected(network: TorchDenoiser, image: Tensor, *conditions: Tensor) -> Tensor:
    height, width = image.shape[2:]
    multiple = network.info.size_multiple
    padded = functional.pad(image, (0, -width % multiple, 0, -height % multiple), mode="replicate")
    with torch.no_grad():
        result = (network.reference or network.module)(padded, *conditions)
    if not isinstance(result, Tensor) or result.shape != padded.shape:
        raise ModelError("the network must return one tensor with the shape of its image")
    if not result.isfinite().all():
        raise ModelError("the network returns NaN or infinity in PyTorch")
    return result[:, :, :height, :width]


def pytorch_cases(network: TorchDenoiser) -> list[Case]:
    cases = []
    for height, width, positions in _CASES:
        inputs = sample(network.info, height, width, positions)
        try:
            expected = _expected(network, *(value.clone() for value in inputs.values()))
        except RuntimeError as error:
            if height == 1:
                continue  # a network that reflects its borders has a least size, in PyTorch too
            cause = str(error).partition("\n")[0]
            raise ModelError(
                f"the network fails in PyTorch on {_shape(inputs[IMAGE].shape)}; are its channels "
                f"and its size multiple ({network.info.size_multiple}) right? {cause}"
            ) from error
        cases.append(({name: value.numpy() for name, value in inputs.items()}, expected.numpy()))
    return cases


def check(model: bytes, cases: list[Case], precision: str) -> float:
    """The largest difference from PyTorch over the cases. Refuses one beyond the tolerance."""
    session = Session(model)
    worst = 0.0
    for feeds, expected in cases:
        actual = session.run(feeds)
        same_shape = actual.shape == expected.shape
        difference = float(np.abs(actual - expected).max()) if same_shape else np.inf
        # Rounding errors grow with the values, which pass 1 for logs and for untrained weights.
        allowed = TOLERANCES[precision] * max(1.0, float(np.abs(expected).max()))
        if not difference <= allowed:
            raise ModelError(
                f"the exported graph differs from PyTorch by {difference:.2g} on "
                f"{_shape(expected.shape)}, where {allowed:.2g} is allowed; nothing was written"
            )
        worst = max(worst, difference)
    return worst
