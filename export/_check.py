"""Comparing an exported graph with PyTorch."""

import numpy as np
import onnxruntime
import torch
from torch import Tensor
from torch.nn import functional

from ered_onnx.errors import ModelError
from ered_onnx.export._network import Network
from ered_onnx.export._samples import sample

TOLERANCES = {"fp32": 1e-4, "fp16": 2e-2}
# Height, width, and where in the model's range the noise of each picture of the batch lies.
# None is the traced shape, so whatever the tracer froze shows.
_CASES = ((48, 64, [0.5]), (37, 21, [0.02, 0.25, 1.0]), (19, 42, [0.1]), (1, 3, [0.75]))


def _expected(network: Network, image: Tensor, *conditions: Tensor) -> Tensor:
    height, width = image.shape[2:]
    multiple = network.info.size_multiple
    padded = functional.pad(image, (0, -width % multiple, 0, -height % multiple), mode="replicate")
    with torch.no_grad():
        result = (network.reference or network.module)(padded, *conditions)
    if not isinstance(result, Tensor) or result.shape != padded.shape:
        raise ModelError("the network must return one tensor with the shape of its picture")
    if not result.isfinite().all():
        raise ModelError("the network returns NaN or infinity in PyTorch")
    return result[:, :, :height, :width]


def check(model: bytes, network: Network) -> float:
    """The largest difference from PyTorch over the cases. Refuses one beyond the tolerance."""
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    worst = 0.0
    for height, width, positions in _CASES:
        inputs = sample(network.info, height, width, positions)
        case = f"{len(positions)}×{network.info.channels}×{height}×{width}"
        try:
            expected = _expected(network, *(value.clone() for value in inputs.values())).numpy()
        except RuntimeError as error:
            if height == 1:
                continue  # reflecting or pooling networks have a least size, in PyTorch too
            raise ModelError(
                f"the network fails in PyTorch on {case}; is its size multiple really "
                f"{network.info.size_multiple}? {str(error).partition(chr(10))[0]}"
            ) from error
        actual = session.run(None, {name: value.numpy() for name, value in inputs.items()})[0]
        same_shape = actual.shape == expected.shape
        difference = float(np.abs(actual - expected).max()) if same_shape else np.inf
        # Rounding errors grow with the values, which pass 1 for logs and for untrained weights.
        allowed = TOLERANCES[network.info.precision] * max(1.0, float(np.abs(expected).max()))
        if not difference <= allowed:
            raise ModelError(
                f"the exported graph differs from PyTorch by {difference:.2g} on {case}, "
                f"where {allowed:.2g} is allowed; nothing was written"
            )
        worst = max(worst, difference)
    return worst
