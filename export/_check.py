"""Comparing an exported graph with PyTorch."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from ered_onnx._engine.contract import IMAGE
from ered_onnx._engine.convention import Convention
from ered_onnx._engine.session import Session
from ered_onnx._types import Array
from ered_onnx.errors import ModelError
from ered_onnx.export._network import TorchDenoiser, first_line
from ered_onnx.export._samples import odd_multiple, round_up, sample

TOLERANCES = {"fp32": 1e-4, "fp16": 2e-2}

Case = tuple[dict[str, Array], Array]  # the graph's inputs, and what PyTorch makes of them


def _shape(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def _expected(
    network: TorchDenoiser, convention: Convention, image: Tensor, *more: Tensor
) -> Tensor:
    """PyTorch's result, with the image padded as the graph pads it."""
    height, width = image.shape[2:]
    multiple = network.info.size_multiple
    _, rows, columns = network.fixed.filled(
        1, round_up(height, multiple), round_up(width, multiple)
    )
    padded = functional.pad(image, (0, columns - width, 0, rows - height), mode="replicate")
    return convention.applied_to(network)(padded, *more)[:, :, :height, :width]


def pytorch_cases(network: TorchDenoiser, convention: Convention) -> list[Case]:
    """Inputs of four shapes, with PyTorch's results. None was traced, so whatever froze shows."""
    multiple, fixed, cases = network.info.size_multiple, network.fixed, []
    # Height, width, and where in the model's range the noise of each image of the batch lies.
    large = [
        (round_up(64, 2 * multiple), round_up(96, 2 * multiple), [0.5]),
        (odd_multiple(84, multiple) - multiple // 2, odd_multiple(64, multiple), [0.02, 0.25, 1.0]),
    ]
    for number, (height, width, positions) in enumerate([*large, (19, 42, [0.1]), (1, 3, [0.75])]):
        if number < len(large):
            _, height, width = fixed.filled(1, height, width)
        height, width = min(height, fixed.height or height), min(width, fixed.width or width)
        inputs = sample(network.info, height, width, positions * (fixed.batch or 1))
        try:
            expected = _expected(network, convention, *inputs.values())
        except (AssertionError, RuntimeError) as error:
            if number >= len(large):
                continue  # a network that reflects its borders has a least size, in PyTorch too
            raise ModelError(
                f"the network fails in PyTorch on {_shape(inputs[IMAGE].shape)}; is its size "
                f"multiple ({multiple}) right? {first_line(error)}"
            ) from error
        if not expected.isfinite().all():
            raise ModelError("the network returns NaN or infinity in PyTorch")
        cases.append(({name: value.numpy() for name, value in inputs.items()}, expected.numpy()))
    return cases


def check(session: Session, cases: list[Case], precision: str) -> float:
    """The largest difference from PyTorch over the cases. Refuses one beyond the tolerance."""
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
