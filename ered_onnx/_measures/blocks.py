"""What small blocks of an image show of its noise: power by scale and colour, and structure."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ered_onnx._physics.whitening import FREQUENCIES, TONES, to_opponent
from ered_onnx._types import Array


def cosine_basis(side: int) -> Array:
    """The orthonormal matrix of the discrete cosine transform."""
    basis = np.cos(np.pi * np.outer(np.arange(side), np.arange(side) + 0.5) / side)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)


SIDE = 16
_DCT = cosine_basis(SIDE)
_DOWN, _ACROSS = np.indices((SIDE, SIDE)).reshape(2, -1) / (2 * SIDE)  # in cycles a pixel
_RADIUS = np.hypot(_DOWN, _ACROSS)
_NEAREST = abs(np.log(_RADIUS.clip(1e-3)[:, None] / FREQUENCIES)).argmin(1)
_BANDS = [(band == _NEAREST) & (_RADIUS > 0) for band in range(len(FREQUENCIES))]
# Texture has a direction, and often leaves one of these to the noise.
_FINE_SECTORS = [
    (_RADIUS > 0.35) & (_DOWN < 0.2),
    (_RADIUS > 0.35) & (_ACROSS < 0.2),
    (_DOWN > 0.35) & (_ACROSS > 0.35),
]


def draw_blocks(patches: Array, most: int) -> Array:
    """Blocks N×C×16×16 in opponent colours, where white is 255. Every run draws the same."""
    windows = sliding_window_view(patches, (SIDE, SIDE), (1, 2))[:, :: SIDE // 2, :: SIDE // 2]
    count = math.prod(windows.shape[:3])
    chosen = np.random.default_rng(0).choice(count, min(count, most), replace=False)
    blocks = 255 * windows[np.unravel_index(chosen, windows.shape[:3])].astype(np.float32)
    if patches.ndim == 3:
        return blocks[:, None]
    return np.ascontiguousarray(np.moveaxis(to_opponent(np.moveaxis(blocks, 1, 3)), 3, 1))


def _powers(blocks: Array, masks: list[Array]) -> Array:
    spectra = (_DCT @ blocks @ _DCT.T).reshape(-1, SIDE**2) ** 2
    means = spectra @ np.stack([mask / mask.sum() for mask in masks], 1, dtype=np.float32)
    means = means.reshape(*blocks.shape[:2], -1)
    return np.stack([means[:, 0], means[:, 1:].sum(1) / 2], 1)


def band_powers(blocks: Array) -> Array:
    """N×2×bands, of luma and of chroma. White noise has its variance in each."""
    return _powers(blocks, _BANDS)


def tone_shares(blocks: Array) -> Array:
    """N×tones: the weights that interpolate between `TONES` at each block's brightness."""
    tone = blocks[:, 0].mean((1, 2)) / (255 * math.sqrt(blocks.shape[1]))
    return np.stack([np.interp(tone, TONES, row) for row in np.eye(len(TONES))], 1)


def _mean(planes: Array) -> Array:
    return planes.mean((-2, -1))


def _slopes(planes: Array) -> tuple[Array, Array]:
    """Return the slopes down and across, less their means, so that shading does not count."""
    down, across = np.diff(planes, axis=-2), np.diff(planes, axis=-1)
    down, across = down[..., 1:] + down[..., :-1], across[..., 1:, :] + across[..., :-1, :]
    return down - _mean(down)[..., None, None], across - _mean(across)[..., None, None]


def _structure(down: Array, across: Array) -> list[Array]:
    """Measure how directed and how uneven the slopes are. Those of noise are neither."""
    power = down**2 + across**2 + 0.01
    total = _mean(power)
    direction = np.hypot(_mean(down**2 - across**2), 2 * _mean(down * across)) / total
    return [4 * direction - 1, 10 * (0.85 - _mean(np.sqrt(power)) / np.sqrt(total))]


def describe(blocks: Array) -> Array:
    """Return N×features of about unit size. `tone_shares` come first, and the last marks grey."""
    levels = np.log(_powers(blocks, _BANDS + _FINE_SECTORS) + 0.05) / 2
    luma, chroma = levels[:, 0], levels[:, 1, : len(_BANDS)]
    sectors, middle = luma[:, len(_BANDS) :], luma[:, 1:4].mean(1)
    rows = blocks[..., ::2, :] + blocks[..., 1::2, :]
    down, across = _slopes(rows[..., ::2] + rows[..., 1::2])
    # A scene's colour changes where its brightness does.
    power = _mean(down**2 + across**2) + 0.01
    shared = _mean(down[:, :1] * down[:, 1:] + across[:, :1] * across[:, 1:])
    alike = (shared**2).sum(1) / (power[:, 0] * (power[:, 1:].sum(1) + 0.01))
    columns = [
        *tone_shares(blocks).T,
        *(luma[:, : len(_BANDS)].T - 1.5),
        *chroma.T,
        sectors[:, :2].min(1) - luma[:, 3],
        sectors[:, 2] - luma[:, 3],
        # Demosaicing leaves no fine noise in the colours.
        2 * (levels[:, 1, -1] - chroma[:, 3]),
        np.tanh(2 * levels[:, 1, -1] + 1),
        *_structure(*_slopes(blocks[:, 0])),
        *_structure(down[:, 0], across[:, 0]),
        3 * np.sqrt(alike) - 1,
        np.linalg.norm(_mean(blocks[:, 1:]), axis=1) / 50,
        # Noise lays a floor, on which many blocks lie.
        *(np.tanh(middle - floor) for floor in np.quantile(middle, (0.03, 0.25))),
        np.full(len(blocks), blocks.shape[1] == 1),
    ]
    return np.stack(columns, 1).astype(np.float32).clip(-6, 6)
