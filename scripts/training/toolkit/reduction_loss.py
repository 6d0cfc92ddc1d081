"""What ReductionNet is trained to lower: mostly the harm that its kernel would do an upscaling."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from toolkit.reduction_net import Reading, Transfer
from toolkit.reductions import FREQUENCIES, LENS, Reduction

_LEAST_NOISE = 0.7 / 255  # that the solver is ever told
_FAINT = math.log(0.5 / 255)  # noise under this level need not be told from none
_TRANSFER = Transfer(FREQUENCIES)


def _over_aliases(spectrum: Tensor) -> Tensor:
    return spectrum.reshape(-1, 4, 8, 4, 8).sum((1, 3))


def excess_error(found: Tensor, true: Tensor, scale: Tensor, snr: Tensor) -> Tensor:
    """The squared error that a wrong transfer function adds to a Wiener upscaling, as a share of
    the error with the true one, for a scene with a power-law spectrum.

    The mismatch passes through the inverse of `found`, so a kernel that is too soft costs far more
    than one that is too sharp. `snr` is the small image's squared gradient over its noise variance.
    """
    f, band = _TRANSFER.frequencies, _TRANSFER.bands[scale - 2]
    scene = band[:, :, None] * band[:, None] / (f[:, None] ** 2 + f**2) ** 1.2
    slope = 4 * torch.sin(torch.pi * f) ** 2
    gradient = _over_aliases(scene * true**2 * (slope[:, None] + slope)).mean((1, 2))
    scene = scene * (snr / gradient)[:, None, None]
    recovered = _over_aliases((scene * true) ** 2) / (_over_aliases(scene * true**2) + 1)
    gain = _over_aliases((scene * found) ** 2) / (_over_aliases(scene * found**2) + 1) ** 2
    excess = gain * _over_aliases(scene * (true - found) ** 2)
    return excess.sum((1, 2)) / (_over_aliases(scene) - recovered).sum((1, 2))


def losses(reading: Reading, batch: Sequence[Reduction]) -> dict[str, Tensor]:
    """Each has one entry for each image."""

    def column(name: str, kind: torch.dtype = torch.float32) -> Tensor:
        return torch.tensor(np.array([getattr(case, name) for case in batch]), dtype=kind)

    scale, branch, resizer = (column(name, torch.int64) for name in ("scale", "branch", "resizer"))
    errors, detail = column("errors"), column("detail") + 1e-6
    snr = detail / errors[:, 0].clamp(min=_LEAST_NOISE) ** 2
    excess = excess_error(_TRANSFER(reading, scale), column("transfer"), scale, snr)
    wanted = errors.log().clamp(min=_FAINT)
    found = torch.where(wanted > _FAINT, reading.log_errors, reading.log_errors.clamp(min=_FAINT))
    misses = functional.smooth_l1_loss(found, wanted, reduction="none", beta=0.2)
    log_shares = reading.logits.flatten(1).log_softmax(1).reshape(reading.logits.shape)
    own = log_shares[torch.arange(len(batch)), branch]
    return {
        "kernel": (excess + 0.003).sqrt(),
        # Behind a lens, one resizer is as good as another.
        "class": -torch.where(
            branch == LENS, own.logsumexp(1), own.gather(1, resizer[:, None])[:, 0]
        ),
        "lens": (reading.lens - column("lens")).square().sum(1).add(1e-3).sqrt() * (branch == LENS),
        "noise": misses[:, 0] + 0.3 * misses[:, 1] * (errors[:, 1] > 1e-6),
        "compression": functional.binary_cross_entropy_with_logits(
            reading.compressed, column("compressed"), reduction="none"
        ),
    }
