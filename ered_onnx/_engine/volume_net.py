"""Running volume-net, the shipped denoiser of volumes."""

import math
from functools import cache

import numpy as np

from ered_onnx._engine.catalogue import shipped_file
from ered_onnx._engine.model_file import ModelFile
from ered_onnx._engine.session import Session
from ered_onnx._types import Array

VOLUME_NET = "volume-net"
_AT_ONCE = 2_500_000  # voxels, whose features take about 300 MB
_HALO = 16  # rows. Farther ones have next to no say in a voxel


class VolumeNet:
    def __init__(self, device: str, threads: int | None) -> None:
        path = shipped_file(VOLUME_NET)
        self.name, self.sha256 = path.name, ModelFile(path).sha256
        # TensorRT would build an engine for each shape.
        self._session = Session(path, device.replace("tensorrt", "cuda"), threads=threads)
        self.provider = self._session.provider

    def __call__(self, volume: Array, sigma: float, traits: Array | None) -> Array:
        """Denoise roots of light, whose sides are multiples of 2, 4 and 4, in bands of rows.

        `traits` are those of a deconvolution. Without them the noise is white, at a σ of 0.5.
        """
        told = np.array([0, 0, 0, 0, 1] if traits is None else [*traits, 0], np.float32)
        feeds = {"sigma": np.array([sigma], np.float32), "traits": told}
        result, height = np.empty(volume.shape, np.float32), volume.shape[1]
        step = max(4 * math.ceil(height / 4 / math.ceil(volume.size / _AT_ONCE)), 2 * _HALO)
        for top in range(0, height, step):
            first = max(top - _HALO, 0)
            band = np.ascontiguousarray(volume[:, first : top + step + _HALO], np.float32)
            denoised = self._session.run(feeds | {"volume": band})
            result[:, top : top + step] = denoised[:, top - first :][:, :step]
        return result


@cache
def volume_net(device: str, threads: int | None) -> VolumeNet:
    """This process's one copy on the device."""
    return VolumeNet(device, threads)
