"""Muon for convolutions, which gets further than Adam in the few steps that a CPU allows."""

import torch
from torch import nn


class ConvolutionMuon:
    """Muon on the inner convolutions of `network`, Adam on its other parameters."""

    def __init__(self, network: nn.Module, rate: float) -> None:
        parameters = list(network.parameters())
        self._rate = rate
        self._kernels = [p for p in parameters if p.ndim == 4 and min(p.shape[:2]) > 16]
        # PyTorch's Muon takes matrices only, so it works on flat copies.
        self._matrices = [p.detach().flatten(1).clone() for p in self._kernels]
        others = [p for p in parameters if all(p is not kernel for kernel in self._kernels)]
        self._optimisers = (
            torch.optim.Muon(self._matrices, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
            torch.optim.Adam(others, betas=(0.9, 0.98)),
        )

    @torch.no_grad()
    def step(self, fraction: float) -> None:
        """Step at `fraction` of the full learning rate, and clear the gradients."""
        for kernel, matrix in zip(self._kernels, self._matrices, strict=True):
            assert kernel.grad is not None
            matrix.grad, kernel.grad = kernel.grad.flatten(1), None
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = self._rate * fraction
            optimiser.step()
            optimiser.zero_grad()
        for kernel, matrix in zip(self._kernels, self._matrices, strict=True):
            kernel.copy_(matrix.view(kernel.shape))


def rate_fraction(step: int, steps: int) -> float:
    """A short warm-up, a plateau, then a straight line to zero."""
    return min((step + 1) / (0.02 * steps), 1.0, (steps - step) / (0.7 * steps))
