"""SOAP (Vyas et al., 2024): Adam in the eigenvectors of each layer's gradient covariances.

Neighbouring features of an image are nearly equal, so a denoiser's loss is steep in a few
directions and flat in the rest. Adam and Muon crawl along the flat ones.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_MOMENTUM, _MEMORY = 0.95, 0.99
_GATHER_EVERY, _TURN_EVERY = 2, 80


class _Layer:
    """A convolution as one matrix, whose last column is any bias."""

    def __init__(self, layer: nn.Conv2d | nn.Linear) -> None:
        self._parts = list(layer.parameters())
        self._columns = [part[0].numel() for part in self._parts]
        shape = (len(layer.weight), sum(self._columns))
        self.mean, self.square = torch.zeros(shape), torch.zeros(shape)
        self.covariances = [torch.zeros(side, side) for side in shape]
        self.bases = [torch.eye(side) for side in shape]

    def gradient(self) -> Tensor:
        return torch.cat([p.grad.reshape(len(p), -1) for p in self._parts if p.grad is not None], 1)

    def gather(self, gradient: Tensor) -> None:
        for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=True):
            covariance.addmm_(side, side.T, beta=_MEMORY)

    def turn(self) -> None:
        """Take new eigenvectors, and carry Adam's moments over to them."""
        turns = []
        for basis, covariance in zip(self.bases, self.covariances, strict=True):
            # Nearly diagonal in the old basis, and graded, so its small eigenvalues survive.
            inner = basis.T @ covariance @ basis
            turn = torch.linalg.eigh(inner / (inner.trace() + 1e-30))[1].flip(1)
            basis.copy_(basis @ turn)
            turns.append(turn)
        self.mean.copy_(turns[0].T @ self.mean @ turns[1])
        self.square.copy_(turns[0].T.square() @ self.square @ turns[1].square())

    def step(self, gradient: Tensor, rate: float, count: int) -> None:
        left, right = self.bases
        turned = left.T @ gradient @ right
        self.mean.lerp_(turned, 1 - _MOMENTUM)
        self.square.lerp_(turned.square(), 1 - _MEMORY)
        spread = (self.square / (1 - _MEMORY**count)).sqrt() + 1e-12
        change = left @ (self.mean / spread) @ right.T
        rate *= float(self._parts[0].std())
        for part, own in zip(self._parts, change.split(self._columns, 1), strict=True):
            part.sub_(own.reshape(part.shape), alpha=rate)


class Soap:
    def __init__(self, layers: Sequence[nn.Conv2d | nn.Linear]) -> None:
        self._layers = [_Layer(layer) for layer in layers]

    def state(self) -> list[Tensor]:
        """To be saved, and filled in place."""
        return [t for x in self._layers for t in (x.mean, x.square, *x.covariances, *x.bases)]

    @torch.no_grad()
    def step(self, rate: float, count: int) -> None:
        """`rate` is a share of the size of each layer's weights. `count` is 1 at the first step."""
        for number, layer in enumerate(self._layers):
            gradient = layer.gradient()
            if count < _TURN_EVERY or (count + number) % _GATHER_EVERY == 0:
                layer.gather(gradient)
            if count in (1, 8, 24) or count % _TURN_EVERY == 0:
                layer.turn()
            layer.step(gradient, rate, count)
