"""Tiny random checkpoints, and what each means, without the exporter's own modules."""

import copy
from functools import cache
from itertools import pairwise

import pytest
import torch
from torch.nn import functional
from torch.onnx._internal.exporter._registration import ONNXRegistry

from ered_onnx._engine.session import Session
from ered_onnx.export import _convert
from ered_onnx.export._samples import sample

INSIDE = "student_grad.model."
_GRAPHS = {}
# Each export would spend a third of its time on building the same table of operators.
ONNXRegistry.from_torchlib = staticmethod(cache(ONNXRegistry.from_torchlib))


@pytest.fixture
def traced_once(monkeypatch):
    """Tracing takes seconds, so networks that compute the same share one graph."""
    trace = _convert.trace

    def remembered(network):
        result = network(*sample(network.info, 8, 8, [0.5]).values())
        key = (repr(network.module), network.fixed, result.numpy().tobytes())
        if key not in _GRAPHS:
            _GRAPHS[key] = trace(network)
        return copy.deepcopy(_GRAPHS[key])

    monkeypatch.setattr(_convert, "trace", remembered)


def infer(path, image, sigma, **more):
    feeds = {"image": image, "sigma": sigma, **more}
    return Session(path.read_bytes()).run({name: value.numpy() for name, value in feeds.items()})


def padded(image, multiple):
    rows, columns = (torch.arange(n + -n % multiple).clamp(max=n - 1) for n in image.shape[2:])
    return image[:, :, rows][:, :, :, columns]


def _random(shapes, gain):
    generator = torch.Generator().manual_seed(1)
    return {
        key: gain * torch.randn(shape, generator=generator) / torch.Size(shape[1:]).numel() ** 0.5
        for key, shape in shapes.items()
    }


def stack_weights(first, last, depth=4, names=None):
    names = names or [f"model.{2 * layer}" for layer in range(depth)]
    widths = [first, *[6] * (len(names) - 1), last]
    shapes = {}
    for name, (before, after) in zip(names, pairwise(widths), strict=True):
        shapes |= {f"{name}.weight": (after, before, 3, 3), f"{name}.bias": (after,)}
    return _random(shapes, 0.8)


def _chain(weights, x):
    tensors = list(weights.values())
    for layer, (weight, bias) in enumerate(zip(tensors[::2], tensors[1::2], strict=True)):
        x = functional.conv2d(x.relu() if layer else x, weight, bias, padding=1)
    return x


def _with_plane(x, sigma):
    return torch.cat([x, torch.ones_like(x[:, :1]) * sigma[:, None, None, None]], 1)


def _ffdnet_kair(weights, x, sigma):
    folded = _with_plane(functional.pixel_unshuffle(x, 2), sigma)
    return functional.pixel_shuffle(_chain(weights, folded), 2)


def _ffdnet_deepinv(weights, x, sigma):
    folded = functional.pixel_unshuffle(_with_plane(x, sigma), 2)
    return functional.pixel_shuffle(_chain(weights, folded), 2)


def drunet_weights(channels, blocks=2, widths=(3, 4, 5, 6)):
    shapes = {"m_head": (widths[0], channels + 1, 3, 3), "m_tail": (channels, widths[0], 3, 3)}
    stages = [("m_body", 0, widths[3])]
    for scale, (fine, coarse) in enumerate(pairwise(widths), 1):
        shapes[f"m_down{scale}.{blocks}"] = shapes[f"m_up{scale}.0"] = (coarse, fine, 2, 2)
        stages += [(f"m_down{scale}", 0, fine), (f"m_up{scale}", 1, fine)]
    for stage, start, width in stages:
        for block in range(start, start + blocks):
            for layer in (0, 2):
                shapes[f"{stage}.{block}.res.{layer}"] = (width, width, 3, 3)
    return _random({f"{name}.weight": shape for name, shape in shapes.items()}, 0.6)


def drunet(weights, x, sigma, activation=functional.relu):
    def conv(name, x):
        return functional.conv2d(x, weights[f"{name}.weight"], padding=1)

    def residuals(stage, x):
        for name in (f"{stage}.{block}.res" for block in range(9)):
            if f"{name}.0.weight" in weights:
                x = x + conv(f"{name}.2", activation(conv(f"{name}.0", x)))
        return x

    def below(scale, x):
        if scale == 4:
            return x + residuals("m_body", x)
        down = next(w for k, w in weights.items() if f"down{scale}" in k and "res" not in k)
        coarse = below(scale + 1, functional.conv2d(residuals(f"m_down{scale}", x), down, stride=2))
        fine = functional.conv_transpose2d(coarse, weights[f"m_up{scale}.0.weight"], stride=2)
        return x + residuals(f"m_up{scale}", fine)

    return conv("m_tail", below(1, conv("m_head", _with_plane(x, sigma))))


def gs_weights(channels):
    return {INSIDE + key: tensor for key, tensor in drunet_weights(channels, blocks=1).items()}


def gradient_step(weights, x, sigma, activation=functional.elu, create_graph=False):
    """D(x) = N(x) + J_Nᵀ(x − N(x))."""
    inner = {key.removeprefix(INSIDE): tensor for key, tensor in weights.items()}
    x = x.clone().requires_grad_()
    n = drunet(inner, x, sigma, activation)
    result = n + torch.autograd.grad(n, x, x - n, create_graph=create_graph)[0]
    return result if create_graph else result.detach()


_DNCNN = ["in_conv", "conv_list.0", "conv_list.1", "out_conv"]
_FFDNET = ["blocks.0.0", "blocks.1.0", "blocks.2.0", "blocks.3"]

# Architecture, size multiple, channels -> weights, (weights, image, sigma) -> denoised.
LAYOUTS = {
    "dncnn-kair": ("DnCNN", 1, lambda c: stack_weights(c, c), lambda w, x, s: x - _chain(w, x)),
    "dncnn-common": (
        "DnCNN",
        1,
        lambda c: stack_weights(c, c, names=[f"dncnn.{2 * n}" for n in range(4)]),
        lambda w, x, s: x - _chain(w, x),
    ),
    "dncnn-deepinv": (
        "DnCNN",
        1,
        lambda c: stack_weights(c, c, names=_DNCNN),
        lambda w, x, s: x + _chain(w, x),
    ),
    "ffdnet-kair": ("FFDNet", 2, lambda c: stack_weights(4 * c + 1, 4 * c), _ffdnet_kair),
    "ffdnet-deepinv": (
        "FFDNet",
        2,
        lambda c: stack_weights(4 * c + 4, 4 * c, names=_FFDNET),
        _ffdnet_deepinv,
    ),
    "drunet": ("DRUNet", 8, drunet_weights, drunet),
    "gs-drunet": ("GS-DRUNet", 8, gs_weights, gradient_step),
}
