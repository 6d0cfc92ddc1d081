"""3×3 convolutions as Winograd's F(4×4, 3×3), in standard operators, for the CPU.

A 4×4 block of outputs costs 36 products for each pair of channels, not 144. Between layers the
activations are a table with a row for each pixel, so one Gather cuts out the overlapping 6×6
blocks. A Scan takes the blocks in batches that stay in the processor's cache.
"""

from collections.abc import Sequence

import numpy as np
from onnx import TensorProto, helper

from ered_onnx._engine.chains import Builder, Layer
from ered_onnx._types import Array

_BLOCKS = 96  # in a batch
# Interpolation points near 1 in size keep the rounding error about that of a direct convolution.
_POINTS = (0, 0.625, -0.625, 1.5, -1.5)


def _vandermonde(terms: int) -> Array:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


def _both_axes(matrix: Array) -> Array:
    return np.kron(matrix, matrix)


_INPUT = _both_axes(np.linalg.inv(_vandermonde(6)).T).astype(np.float32)
_KERNEL = _both_axes(_vandermonde(3))
_OUTPUT = _both_axes(_vandermonde(4).T).astype(np.float32)


def worthwhile(chain: Sequence[Layer]) -> bool:
    """Changing the layout at both ends pays only for wide layers."""
    return sum(layer.weight[:, :, 0, 0].size for layer in chain) >= 2 * 64 * 64


class _Layout:
    """Nodes that work out, for the picture's size, which rows of the table each block reads."""

    def __init__(self, op: Builder, source: str) -> None:
        self._op = op
        shape = op("Shape", source)
        self._sizes = [op("Gather", shape, axis) for axis in (0, 2, 3)]
        pictures, height, width = self._sizes
        self._down, self._across = (op("Div", op("Add", n, 3), 4) for n in (height, width))
        self.pixels = op("Mul", op("Mul", pictures, height), width)
        blocks = op("Mul", op("Mul", pictures, self._down), self._across)
        # At least one spare block follows the real ones. It stays zero, and serves as padding.
        slots = op("Mul", op("Add", op("Div", blocks, _BLOCKS), 1), _BLOCKS)
        self._zero_row = op("Sub", op("Mul", slots, 16), 1)
        self._spare = op(
            "Concat", [0, 0, 0], op("Unsqueeze", op("Sub", slots, blocks), [0]), axis=0
        )
        real = op("Cast", op("Less", op("Range", 0, slots, 1), blocks), to=TensorProto.FLOAT)
        self.is_real = op("Reshape", real, [-1, _BLOCKS, 1])

    def _coordinates(self) -> list[str]:
        return [
            self._op("Reshape", self._op("Range", 0, size, 1), [-1] + [1] * (2 - axis))
            for axis, size in enumerate(self._sizes)
        ]

    def plain_rows(self) -> str:
        """The row of each pixel, N×H×W, in a table of the pixels in reading order."""
        op, (picture, y, x), (_, height, width) = self._op, self._coordinates(), self._sizes
        return op("Add", op("Mul", op("Add", op("Mul", picture, height), y), width), x)

    def blocked_rows(self) -> str:
        """The same for a layer's result, which is ordered by batch, place in the block, block."""
        op, (picture, y, x) = self._op, self._coordinates()
        block_row = op("Add", op("Mul", picture, self._down), op("Div", y, 4))
        block = op("Add", op("Mul", block_row, self._across), op("Div", x, 4))
        place = op(
            "Add", op("Mul", op("Mod", y, 4), 4 * _BLOCKS), op("Mul", op("Mod", x, 4), _BLOCKS)
        )
        return op(
            "Add", op("Add", op("Mul", op("Div", block, _BLOCKS), 15 * _BLOCKS), block), place
        )

    def reads(self, rows: str, zero_row: str | None = None) -> str:
        """The rows that each batch gathers, batches × 36 × blocks."""
        op, zero_row = self._op, zero_row or self._zero_row
        rows = op("Pad", rows, [0, 1, 1, 0, 4, 4], zero_row)
        for axis, blocks in ((2, self._across), (1, self._down)):
            starts = op("Range", 0, op("Mul", blocks, 4), 4)
            rows = op("Gather", rows, op("Add", starts, np.arange(6)[:, None]), axis=axis)
        rows = op("Reshape", op("Transpose", rows, perm=[1, 3, 0, 2, 4]), [36, -1])
        rows = op("Reshape", op("Pad", rows, self._spare, zero_row), [36, -1, _BLOCKS])
        return op("Transpose", rows, perm=[1, 0, 2])


def _convolve(op: Builder, layer: Layer, table: str, reads: str, is_real: str) -> str:
    outputs, inputs = layer.weight.shape[:2]
    kernels = np.einsum("pt,oit->pio", _KERNEL, layer.weight.reshape(outputs, inputs, 9))
    # In the outer graph, ONNX Runtime holds a constant once, and in a body three times.
    stored = op.constant(kernels.astype(np.float32))
    body = Builder(op.name() + "_")
    rows, real = body.name(), body.name()
    x = body("MatMul", _INPUT, body("Reshape", body("Gather", table, rows), [36, -1]))
    x = body("MatMul", body("Reshape", x, [36, _BLOCKS, inputs]), stored)
    terms = [_OUTPUT, body("Reshape", x, [36, -1])]
    if layer.bias.any():
        terms.append(body("Reshape", body("Mul", real, layer.bias), [1, -1]))
    x = body("Gemm", *terms)
    if layer.relu:
        x = body("Relu", x)
    describe = helper.make_tensor_value_info
    graph = helper.make_graph(
        body.nodes,
        op.name(),
        [
            describe(rows, TensorProto.INT64, [36, _BLOCKS]),
            describe(real, TensorProto.FLOAT, [_BLOCKS, 1]),
        ],
        [describe(x, TensorProto.FLOAT, [16, _BLOCKS * outputs])],
        body.constants,
    )
    return op("Reshape", op("Scan", reads, is_real, body=graph, num_scan_inputs=2), [-1, outputs])


def rebuild(op: Builder, chain: Sequence[Layer]) -> str:
    layout = _Layout(op, chain[0].source)
    table = op("Transpose", chain[0].source, perm=[0, 2, 3, 1])
    table = op("Pad", op("Reshape", table, [-1, chain[0].weight.shape[1]]), [0, 0, 1, 0])
    rows = layout.blocked_rows()
    first, later = layout.reads(layout.plain_rows(), layout.pixels), layout.reads(rows)
    for index, layer in enumerate(chain):
        table = _convolve(op, layer, table, later if index else first, layout.is_real)
    return op("Transpose", op("Gather", table, rows), perm=[0, 3, 1, 2])
