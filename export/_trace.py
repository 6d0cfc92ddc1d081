"""From a PyTorch network to the ONNX graph of its layers."""

import io
from collections.abc import Iterator
from unittest import mock

import onnx
import torch
from torch import Tensor, nn
from torch.export import Dim

from ered_onnx._engine.contract import IMAGE
from ered_onnx.errors import ModelError
from ered_onnx.export._network import Shape, TorchDenoiser, as_model_error
from ered_onnx.export._program import fixed_shape
from ered_onnx.export._samples import odd_multiple, round_up, sample

OPSET = 18  # the lowest that PyTorch's exporter writes itself
_PATCH = 256  # the side at which a network is traced if it cannot be for all sides


class _OnCells(nn.Module):
    """A network whose N×C×H×W image arrives with the shape N×(C·m²)×(H/m)×(W/m), in the same order.

    So the exporter knows that the sides are multiples of m, and can drop a network's own padding.
    """

    def __init__(self, network: TorchDenoiser) -> None:
        super().__init__()
        self.network = network.module
        self.channels, self.multiple = network.info.channels, network.info.size_multiple

    def forward(self, image: Tensor, *conditions: Tensor) -> Tensor:
        if self.multiple > 1:
            batch, _, rows, columns = image.shape
            image = image.reshape(
                batch, self.channels, rows * self.multiple, columns * self.multiple
            )
        return self.network(image, *conditions)


def _from_torchscript(
    module: nn.Module, inputs: tuple[Tensor, ...], free: dict[str, list[int]]
) -> onnx.GraphProto:
    """Convert a TorchScript network with the older exporter, which alone can read one."""
    written = io.BytesIO()
    # On a failure it prints the whole graph, through this function and whatever `verbose` says.
    with mock.patch.object(torch._C, "_jit_onnx_log", create=True), as_model_error():
        torch.onnx.export(
            torch.jit.trace(module, inputs, check_trace=False),
            inputs,
            written,  # type: ignore[arg-type]
            input_names=list(free),
            dynamic_axes=free,
            opset_version=OPSET,
            dynamo=False,
        )
    return onnx.load_from_string(written.getvalue()).graph


def shapes_to_try(network: TorchDenoiser) -> Iterator[Shape]:
    """What to fix while tracing: as little as possible, then the batch, then the sides too."""
    fixed, patch = network.fixed, round_up(_PATCH, network.info.size_multiple)
    single = fixed._replace(batch=fixed.batch or 1)
    yield from dict.fromkeys([fixed, single, Shape(*fixed.filled(1, patch, patch))])


def trace(network: TorchDenoiser) -> onnx.GraphProto:
    """The graph of the network for every size that `network.fixed` leaves open.

    Its inputs have the contract's names, after "network/", and its image is in cells.
    """
    info, fixed, multiple = network.info, network.fixed, network.info.size_multiple
    # The exporter freezes a size of 1, and takes equal sizes for one.
    height = odd_multiple(max(70, 2 * multiple), multiple)
    batch, height, width = fixed.filled(2, height, height + 2 * multiple)
    given = sample(info, height, width, [0.3] * batch)
    given[IMAGE] = given[IMAGE].reshape(batch, -1, height // multiple, width // multiple)
    module, inputs = _OnCells(network), tuple(given.values())
    axes = [axis for axis, size in zip((0, 2, 3), fixed, strict=True) if size is None]
    free = {f"network/{name}": [a for a in axes if a == 0 or name == IMAGE] for name in given}
    if any(isinstance(layer, torch.jit.ScriptModule) for layer in module.modules()):
        return _from_torchscript(module, inputs, free)

    first, *others = (dict.fromkeys(each, Dim.AUTO) for each in free.values())
    with torch.no_grad(), as_model_error():
        shapes = (first, tuple(others))
        program = torch.export.export(module, inputs, dynamic_shapes=shapes, strict=False)
    if fixed_shape(program).count(None) < len(axes):
        raise ModelError("the network's code freezes the size of its image")
    exported = torch.onnx.export(
        program, input_names=list(free), opset_version=OPSET, verbose=False
    )
    assert exported
    return exported.model_proto.graph
