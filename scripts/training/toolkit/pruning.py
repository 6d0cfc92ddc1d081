"""Narrowing a chain of convolutions, so that it computes nearly what it did.

Each layer keeps the channels from which the next one is best predicted, and the next one is
refitted to them by least squares. This is Optimal Brain Surgeon (Hassibi and Stork, 1993) on
whole channels.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

_TAPS = 9


def patches(features: Tensor) -> Tensor:
    """A row for every fifth place, with the nine taps of each channel together."""
    return functional.unfold(features, 3, padding=1)[..., ::5].transpose(1, 2).flatten(0, 1)


def _values(features: Tensor) -> Tensor:
    return features.flatten(2)[..., ::5].transpose(1, 2).flatten(0, 1)


def _traced(
    layers: Sequence[nn.Conv2d], planes: Tensor, care: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """Each layer's result before its ReLU, and how much an error in it harms the last one's."""
    results: list[Tensor] = []
    with torch.enable_grad():
        for layer in layers:
            results.append(layer(results[-1].relu() if results else planes))
        probe = torch.randn_like(results[-1]) * care[:, None, None, None]
        gradients = torch.autograd.grad(results[-1], results, probe)
    return [(x.detach(), _values(g).T.cov()) for x, g in zip(results, gradients, strict=True)]


def _eliminated(inverse: Tensor, weight: Tensor, harm: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The channels to keep and their weights. `inverse` is that of the patches' covariance."""
    kept = torch.arange(len(inverse) // _TAPS)
    while len(kept) > width:
        taps = torch.arange(len(inverse)).reshape(-1, _TAPS)
        blocks = torch.linalg.inv(inverse[taps[:, :, None], taps[:, None]])
        cost = torch.einsum("cso,cst,cto->c", weight[taps], blocks, weight[taps] @ harm)
        worst = int(cost.argmin())
        gain = inverse[:, taps[worst]] @ blocks[worst]
        weight, inverse = (x - gain @ x[taps[worst]] for x in (weight, inverse))
        stays = kept != kept[worst]
        rest = taps[stays].flatten()
        kept, weight, inverse = kept[stays], weight[rest], inverse[rest][:, rest]
    return kept, weight


@torch.no_grad()
def pruned(
    layers: Sequence[nn.Conv2d], widths: Sequence[int], planes: Tensor, care: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """The weight and bias of each layer. `widths` are those between the layers, and `care` is
    the reciprocal of the error that can be borne in each of the inputs `planes`."""
    assert layers[0].bias is not None
    found, (weight, bias) = [], (layers[0].weight, layers[0].bias)
    for width, (target, harm) in zip(widths, _traced(layers, planes, care)[1:], strict=True):
        planes = functional.conv2d(planes, weight, bias, padding=1).relu()
        rows = torch.cat([patches(planes), _values(target)], 1).double()
        shares = care.double().square().repeat_interleave(len(rows) // len(care))
        mean, split = shares @ rows / shares.sum(), _TAPS * planes.shape[1]
        covariance = rows.T.cov(aweights=shares)
        own = covariance[:split, :split]
        inverse = torch.linalg.inv(own + 1e-5 * own.diagonal().mean() * torch.eye(split))
        kept, fitted = _eliminated(
            inverse, inverse @ covariance[:split, split:], harm.double(), width
        )
        found.append((weight[kept], bias[kept]))
        planes = planes[:, kept]
        weight = fitted.T.reshape(-1, width, 3, 3).float()
        bias = (mean[split:] - mean[:split].reshape(-1, _TAPS)[kept].flatten() @ fitted).float()
    return [*found, (weight, bias)]


@torch.no_grad()
def balance(layers: Sequence[nn.Conv2d], planes: Tensor) -> None:
    """Give each channel about the same spread, so that one rate of learning suits them all."""
    for layer, following in pairwise(layers):
        planes = layer(planes).relu()
        spread = planes.std((0, 2, 3))
        spread = spread.clamp(min=0.5 * spread.median())[:, None, None]
        for part in layer.parameters():
            part.div_(spread.reshape(-1, *[1] * (part.ndim - 1)))
        following.weight.mul_(spread)
        planes /= spread
