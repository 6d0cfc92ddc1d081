"""The gradient-step denoiser (Hurault, Leclaire and Papadakis, 2022) around a DRUNet N.

    D(x) = x − α ∇g(x),   g = ½‖x − N(x)‖²,   so for α = 1:   D(x) = N(x) + J_Nᵀ(x − N(x))

ONNX has no autograd, so the backward pass is written out here as more layers.
"""

import math

import torch
from torch import Tensor, nn

from ered_onnx._engine.contract import ModelInfo
from ered_onnx.errors import InputError
from ered_onnx.export._architectures import drunet
from ered_onnx.export._architectures._activations import chosen_activation
from ered_onnx.export._network import Choices, TorchDenoiser, Weights
from ered_onnx.export._samples import round_up

NAME = "GS-DRUNet"
_INSIDE = "student_grad.model."
ANCHORS = (_INSIDE + "m_head.weight",)


def _transposed(layer: nn.Conv2d | nn.ConvTranspose2d) -> nn.Module:
    weight = layer.weight
    twin: nn.Conv2d | nn.ConvTranspose2d
    if isinstance(layer, nn.ConvTranspose2d):
        twin = nn.Conv2d(layer.out_channels, layer.in_channels, 2, 2, bias=False)
    elif layer.stride == (2, 2):
        twin = nn.ConvTranspose2d(layer.out_channels, layer.in_channels, 2, 2, bias=False)
    else:
        # ConvTranspose could share the weights, but ONNX Runtime's Conv is the tuned kernel.
        twin = nn.Conv2d(layer.out_channels, layer.in_channels, 3, padding=1, bias=False)
        weight = nn.Parameter(weight.detach().transpose(0, 1).flip(2, 3).contiguous())
    twin.weight = weight
    return twin


class GradientStep(nn.Module):
    def __init__(self, network: drunet.DRUNet, alpha: float) -> None:
        super().__init__()
        self.network = network
        self.alpha = alpha
        self._twin: dict[nn.Module, nn.Module] = {
            layer: _transposed(layer)
            for layer in network.modules()
            if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d)
        }
        # Registered, so that their weights become initializers of the graph.
        self.transposed = nn.ModuleList(self._twin.values())

    def _through(self, stage: nn.Sequential, x: Tensor, tape: list[Tensor]) -> Tensor:
        for layer in stage:
            if isinstance(layer, drunet.Residual):
                first, activation, second = layer.res
                tape.append(first(x))
                x = x + second(activation(tape[-1]))
            else:
                x = layer(x)
        return x

    def _back(self, stage: nn.Sequential, v: Tensor, tape: list[Tensor]) -> Tensor:
        for layer in reversed(list(stage)):
            if isinstance(layer, drunet.Residual):
                first, _, second = layer.res
                slope = self.network.activation.slope(tape.pop())
                v = v + self._twin[first](slope * self._twin[second](v))
            else:
                v = self._twin[layer](v)
        return v

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        """Denoise images whose sides are multiples of the DRUNet's grid."""
        network = self.network
        tape: list[Tensor] = []
        skips = [network.m_head(drunet.with_sigma(image, sigma))]
        for down, _ in network.scales:
            skips.append(self._through(down, skips[-1], tape))
        x = self._through(network.m_body, skips[-1], tape)
        for _, up in reversed(network.scales):
            x = self._through(up, x + skips.pop(), tape)
        residual = image - network.m_tail(x + skips.pop())

        # The transpose of a U-Net is a U-Net, with the two arms exchanged.
        skips = [self._twin[network.m_tail](residual)]
        for _, up in network.scales:
            skips.append(self._back(up, skips[-1], tape))
        v = self._back(network.m_body, skips[-1], tape)
        for down, _ in reversed(network.scales):
            v = self._back(down, v + skips.pop(), tape)
        pulled_back = self._twin[network.m_head](v + skips.pop())[:, : network.channels]
        return image - self.alpha * (residual - pulled_back)

    def by_autograd(self, image: Tensor, sigma: Tensor) -> Tensor:
        with torch.enable_grad():
            x = image.detach().requires_grad_()
            potential = (x - self.network(x, sigma)).square().sum() / 2
            return image - self.alpha * torch.autograd.grad(potential, x)[0]


def _reach(network: drunet.DRUNet) -> int:
    """The radius of D's receptive field: about twice N's, as D applies N and its Jacobian."""
    between_bodies = round_up(2 * network.arm_reach, drunet.GRID)
    return between_bodies + 2 * (network.arm_reach + network.body_reach) + drunet.GRID - 1


def load(weights: Weights, choices: Choices) -> TorchDenoiser:
    # A training checkpoint also holds its losses and metrics, beside the network.
    inner = {key.removeprefix(_INSIDE): w for key, w in weights.items() if key.startswith(_INSIDE)}
    network = drunet.read(inner, chosen_activation(choices, "elu"))
    alpha = choices.take("alpha", 1.0, "relaxation")
    if not 0 < alpha < math.inf:
        raise InputError(f"alpha must be a positive number, not {alpha}")
    low, high = choices.sigma_range(0.0, 50.0)
    info = ModelInfo(
        architecture=NAME,
        channels=network.channels,
        sigma_min=low,
        sigma_max=high,
        size_multiple=drunet.GRID,
        receptive_field=2 * _reach(network) + 1,
    )
    module = GradientStep(network, alpha).eval()
    return TorchDenoiser(module, info, reference=module.by_autograd)
