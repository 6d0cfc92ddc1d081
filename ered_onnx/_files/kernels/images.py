"""Reading a kernel from an image file."""

from pathlib import Path

import numpy as np

from ered_onnx._files.images import open_image
from ered_onnx._files.pages import Page
from ered_onnx._types import Array

MAX_KERNEL_SIDE = 4096
_COLOUR_MAPS = "JET HOT PARULA MAGMA INFERNO PLASMA VIRIDIS CIVIDIS TURBO RAINBOW"


def read(path: Path) -> list[Array]:
    """One kernel for each page, h×w or h×w×3."""
    with open_image(path) as image:
        return [_kernel(page) for page in image.pages]


def _kernel(page: Page) -> Array:
    if max(page.shape) > MAX_KERNEL_SIDE or page.frame.colour == "cmyk":
        raise ValueError(f"a kernel is grey or RGB, and at most {MAX_KERNEL_SIDE} pixels a side")
    stored = page.stored(slice(0, page.shape[0]), slice(0, page.shape[1]))
    values = stored.values / np.float64(page.full_scale)
    values = 1 - values if page.frame.inverted else values
    if stored.alpha is not None:
        # Drawn in one colour on a transparent background, the shape is all in the alpha.
        plain = len(np.unique(values[~stored.holes[..., 0]], axis=0)) == 1
        values = values * (stored.alpha / page.full_scale if plain else stored.alpha > 0)
    # Lossy compression tints grey a little.
    if np.ptp(values, axis=2).max() <= (0.1 if page.frame.lossy else 0.02) * abs(values).max():
        return values.mean(axis=2)
    if _is_colour_mapped(values):
        raise ValueError("it is drawn in a colour map; save the kernel's own values, as grey")
    return values


def _is_colour_mapped(values: Array) -> bool:
    import cv2

    step = max(1, max(values.shape) // 128)
    colours = np.unique(np.nan_to_num(values[::step, ::step]).reshape(-1, 3).round(2), axis=0)
    # Many maps start from black through one primary, as the image of one channel does.
    if np.count_nonzero(colours.max(0) > 0.3) < 2:
        return False
    ramp = np.arange(256, dtype=np.uint8)[None]
    for name in _COLOUR_MAPS.split():
        table = cv2.applyColorMap(ramp, getattr(cv2, f"COLORMAP_{name}"))[0, :, ::-1] / 255
        distance = abs(colours[:, None] - table).max(2).min(1)
        if np.quantile(distance, 0.9) < 0.1:
            return True
    return False
