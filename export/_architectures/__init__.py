"""The architectures that are recognised in a checkpoint, one a file."""

from typing import Protocol

from ered_onnx.export._architectures import dncnn, drunet, ffdnet, gs_drunet, speckle_net
from ered_onnx.export._network import Choices, TorchDenoiser, Weights


class Architecture(Protocol):
    @property
    def NAME(self) -> str: ...

    @property
    def ANCHORS(self) -> tuple[str, ...]:
        """A key that each layout of weights has. What precedes it in a file is a prefix."""

    def load(self, weights: Weights, choices: Choices) -> TorchDenoiser | None:
        """Build the network, or return None if the shapes are another architecture's."""


# GS-DRUNet goes first, because it holds a whole DRUNet.
ARCHITECTURES: tuple[Architecture, ...] = (
    gs_drunet,
    drunet,
    dncnn,
    ffdnet,
    speckle_net,
)
