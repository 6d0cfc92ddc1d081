"""Calling a blind model, which finds the noise level in the image and cannot be told it."""

import math

import numpy as np

from ered_onnx._engine.network import Network
from ered_onnx._types import Array


def denoise(network: Network, image: Array, sigma: float) -> Array:
    """Remove the noise that a blind model finds, with no change of the image's contrast.

    `sigma` matters only where a grey image meets a colour model.
    """
    in_range = network.info.sigma_max / 255  # so that nothing is rescaled
    planes = np.atleast_3d(image)
    if planes.shape[2] >= network.info.channels:
        return network.denoise(image, in_range)
    # Noise that is the same in three channels passes for detail. Noise in the colours alone makes
    # it independent between them, at σ√3, and leaves their mean as it was.
    colours = np.random.default_rng(0).standard_normal((*planes.shape[:2], 3), np.float32)
    colours = (colours - colours.mean(2, keepdims=True)) * (float(sigma) * math.sqrt(3))
    return network.denoise(planes + colours, in_range).mean(2).reshape(image.shape)
