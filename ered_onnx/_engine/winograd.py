"""3×3 convolutions as Winograd's F(6×6, 3×3), in standard operators, for the CPU.

A 6×6 block of outputs costs 64 products for each pair of channels, not 324. Between layers the
activations are a table with a row for each pixel, so one Gather cuts out the overlapping 8×8
blocks. A Scan takes the blocks in batches that stay in the processor's cache.
"""

from collections.abc import Sequence

import numpy as np

from ered_onnx._engine.chains import Conv
from ered_onnx._engine.graph import Value
from ered_onnx._types import Array

_BLOCKS = 72  # in a batch
_OUT, _IN = 6, 8  # the side of a block of outputs, and of the inputs that it reads
# Interpolation points near 1 in size keep the rounding error near that of a direct convolution.
_POINTS = (0, 1, -1, 0.5, -0.5, 2, -2)


def _vandermonde(terms: int) -> Array:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


# The transforms of the inputs and the outputs act along one axis, and that of a kernel along both.
_INPUT = np.linalg.inv(_vandermonde(_IN)).T.astype(np.float32)
_OUTPUT = _vandermonde(_OUT).T.astype(np.float32)
_KERNEL = np.kron(_vandermonde(3), _vandermonde(3))


def worthwhile(chain: Sequence[Conv]) -> bool:
    """Whether a chain is faster in Winograd's form.

    Changing the layout at both ends pays only for wide layers.
    """
    return sum(layer.weight[:, :, 0, 0].size for layer in chain) >= 2 * 64 * 64


class _Layout:
    """Nodes that work out, for the image's size, which rows of the table each block reads."""

    def __init__(self, source: Value) -> None:
        shape = source.shape
        self._sizes = images, height, width = shape[0], shape[2], shape[3]
        self._down, self._across = (height + _OUT - 1) // _OUT, (width + _OUT - 1) // _OUT
        self.pixels, blocks = images * height * width, images * self._down * self._across
        # At least one spare block follows the real ones. It stays zero, and serves as padding.
        slots = (blocks // _BLOCKS + 1) * _BLOCKS
        self.zero_row = slots * _OUT**2 - 1
        self._spare = source.graph.ints(0, 0, 0, slots - blocks)
        self.is_real = (slots.count_up() < blocks).cast().reshape(-1, _BLOCKS, 1)

    def _coordinates(self) -> list[Value]:
        return [n.count_up().reshape(-1, *[1] * (2 - axis)) for axis, n in enumerate(self._sizes)]

    def plain_rows(self) -> Value:
        """The row of each pixel, N×H×W, in a table of the pixels in reading order."""
        (image, y, x), (_, height, width) = self._coordinates(), self._sizes
        return (image * height + y) * width + x

    def blocked_rows(self) -> Value:
        """The same for a layer's result, which is ordered by batch, place in the block, block."""
        image, y, x = self._coordinates()
        block = (image * self._down + y // _OUT) * self._across + x // _OUT
        place = y % _OUT * (_OUT * _BLOCKS) + x % _OUT * _BLOCKS
        return block // _BLOCKS * ((_OUT**2 - 1) * _BLOCKS) + block + place

    def reads(self, rows: Value, zero_row: Value) -> Value:
        """The rows that each batch gathers, batches × 64 × blocks."""
        rows = rows.map("Pad", [0, 1, 1, 0, _OUT, _OUT], zero_row)
        for axis, blocks in ((2, self._across), (1, self._down)):
            rows = rows.take(_OUT * blocks.count_up() + np.arange(_IN)[:, None], axis)
        rows = rows.transpose(1, 3, 0, 2, 4).reshape(_IN**2, -1).map("Pad", self._spare, zero_row)
        return rows.reshape(_IN**2, -1, _BLOCKS).transpose(1, 0, 2)


def _convolve(layer: Conv, table: Value, reads: Value, is_real: Value) -> Value:
    outputs, inputs = layer.weight.shape[:2]
    kernels = (_KERNEL @ layer.weight.transpose(2, 3, 1, 0).reshape(9, -1)).reshape(
        -1, inputs, outputs
    )
    # In the outer graph, ONNX Runtime holds a constant once, and in a body three times.
    stored = table.like(kernels)

    def batch(rows: Value, real: Value) -> Value:
        x = _INPUT @ (_INPUT @ table.take(rows).reshape(_IN, -1)).reshape(_IN, _IN, -1)
        x = x.reshape(_IN**2, _BLOCKS, inputs) @ stored
        x = (_OUTPUT @ x.reshape(_IN, _IN, -1)).reshape(_IN, -1)
        bias = (
            [(real * np.tile(layer.bias, (_OUT, 1, 1))).reshape(1, -1)] if layer.bias.any() else []
        )
        x = x.graph("Gemm", _OUTPUT, x, *bias)
        return x.map("Relu") if layer.relu else x

    shapes = ([_IN**2, _BLOCKS], [_BLOCKS, 1], [_OUT, _OUT * _BLOCKS * outputs])
    return table.graph.scan(batch, reads, is_real, shapes=shapes).reshape(-1, outputs)


def rebuild(source: Value, chain: Sequence[Conv]) -> Value:
    layout = _Layout(source)
    table = source.transpose(0, 2, 3, 1).reshape(-1, chain[0].weight.shape[1]).pad([0, 0], [1, 0])
    rows = layout.blocked_rows()
    first = layout.reads(layout.plain_rows(), layout.pixels)
    later = layout.reads(rows, layout.zero_row)
    for index, layer in enumerate(chain):
        table = _convolve(layer, table, later if index else first, layout.is_real)
    return table.take(rows).transpose(0, 3, 1, 2)
