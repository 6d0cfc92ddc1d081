"""The image of `--plot`: the observation, the result, the PSF and the curves of a run."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import cv2
import numpy as np

from ered_onnx._files.images import open_image, write_array
from ered_onnx._jobs.file import open_source
from ered_onnx._jobs.job import Job
from ered_onnx._jobs.spectrum_plot import ZOOM, spectrum_images
from ered_onnx._physics.kernel_grid import grid_of
from ered_onnx._physics.radius_map import radii_of
from ered_onnx._physics.speckle import to_intensity
from ered_onnx._records.results import Run
from ered_onnx._types import Array, Windowed

_LARGEST, _SMALLEST = 768, 320  # a panel's side: larger images show their middle
_DWARFED = 0.1  # stretch if nine pixels in ten lie within this fraction of the range
_BRIGHTEST = 16  # the asinh stretch saturates by this multiple of the background's spread
_FAINT = 0.2  # stretch values that span less than this fraction of black to white
_TITLE, _GAP, _CHART = 30, 8, 240
_INK, _RULE, _CURVE = (30, 30, 30), (215, 215, 215), (20, 90, 190)


def _write(canvas: Array, text: str, x: float, y: float, size: float = 0.45) -> None:
    cv2.putText(
        canvas, text, (int(x), int(y)), cv2.FONT_HERSHEY_SIMPLEX, size, _INK, 1, cv2.LINE_AA
    )


def panel(image: Array, title: str, zoom: int = 1) -> Array:
    """An image in [0, 1] as RGB bytes under its title."""
    pixels = np.atleast_3d(np.nan_to_num(image).clip(0, 1) * 255).round().astype(np.uint8)
    pixels = pixels.repeat(zoom, 0).repeat(zoom, 1)
    height, width = pixels.shape[:2]
    canvas = np.full((height + _TITLE, max(width, _SMALLEST), 3), 255, np.uint8)
    canvas[_TITLE:, :width] = pixels
    _write(canvas, title, 2, _TITLE - 10, 0.55)
    return canvas


def _chart(values: Sequence[float], title: str, width: int, logarithmic: bool) -> Array:
    canvas = np.full((_CHART, width, 3), 255, np.uint8)
    _write(canvas, title, 2, _TITLE - 10, 0.55)
    y = np.log10(np.maximum(values, 1e-12)) if logarithmic else np.minimum(values, 200)
    low, high = y.min() - 0.005, y.max() + 0.005
    left, right, top, bottom = 70, width - 30, _TITLE + 10, _CHART - 30
    for level in np.linspace(low, high, 4):
        row = int(np.interp(level, (low, high), (bottom, top)))
        cv2.line(canvas, (left, row), (right, row), _RULE)
        _write(canvas, f"{10**level:.2g}" if logarithmic else f"{level:.2f}", 2, row + 4)
    x = np.linspace(left, right, len(y))
    for index in np.unique(np.linspace(0, len(y) - 1, 6).round().astype(int)):
        _write(canvas, str(index + 1), x[int(index)] - 4, bottom + 20)
    points = np.stack([x, np.interp(y, (low, high), (bottom, top))], 1).round().astype(np.int32)
    cv2.polylines(canvas, [points], False, _CURVE, 2, cv2.LINE_AA)
    for point in points.tolist() if len(points) <= 30 else []:
        cv2.circle(canvas, point, 4, _CURVE, -1, cv2.LINE_AA)
    return canvas


def joined(parts: Sequence[Array], axis: int) -> Array:
    """Side by side for axis 1, or one under another, on white."""
    across = max(part.shape[1 - axis] for part in parts)
    padded = []
    for part in parts:
        widths = [(0, across - part.shape[1 - axis])] * 2
        widths[axis] = (_GAP // 2, _GAP // 2)
        padded.append(np.pad(part, [*widths, (0, 0)], constant_values=255))
    return np.concatenate(padded, axis)


def _middle(page: Windowed, side: int, scale: int) -> Array:
    rows, cols = ((max(n // scale - side, 0) // 2) * scale for n in page.shape[:2])
    return page[rows : rows + side * scale, cols : cols + side * scale]


def _map_panel(radii: Array) -> Array:
    """Draw a map of radii over the whole image: black for 0, and white for the largest."""
    title = "radius: " + ", ".join(f"{r:.1f}" if r else "0 (black)" for r in np.unique(radii))
    return panel(radii / radii.max(), title, max(_SMALLEST // max(radii.shape), 1))


def _kernel_panel(kernel: Array, estimated: bool) -> Array:
    """Draw a PSF, a grid of them, or a map of radii."""
    if (radii := radii_of(kernel)) is not None:
        return _map_panel(radii)
    title = f"{'estimated ' * estimated}PSF, {kernel.shape[1]} x {kernel.shape[0]}"
    if (grid := grid_of(kernel)) is not None:
        kernel = np.vstack([np.hstack([np.pad(k / k.max(), 1) for k in row]) for row in grid])
    return panel(kernel / kernel.max(), title, max(_SMALLEST // max(kernel.shape), 1))


def display_curve(
    before: Array, black: float, white: float
) -> tuple[Callable[[Array], Array], str]:
    """A mapping to [0, 1] that shows this image well, and its name ("" for black to white).

    Where a few bright pixels dwarf the rest, as stars do the sky, it is astronomers' asinh
    stretch. Where they fill little of the range, or miss it, it is linear over their own span.
    """
    values = before[np.isfinite(before)]
    if values.size:
        shares = (0.005, 0.5, 0.9, 0.98, 0.995, 1)
        low, middle, bulk, bright, high, peak = np.quantile(values, shares).tolist()
        if 0 < bulk - low < _DWARFED * (peak - low):
            knee = max(middle - low, (bulk - low) / 4)
            top = np.arcsinh(min(3 * (bright - low) / knee, _BRIGHTEST))
            return lambda x: np.arcsinh((x - low) / knee) / top, "asinh stretch"
        span, inside = white - black, min(high, white) - max(low, black)
        if high > low and (high - low < _FAINT * span or inside < (high - low) / 2):
            return lambda x: (x - low) / (high - low), "stretched"
    return lambda x: (x - black) / (white - black), ""


def _image_panels(before: Array, after: Array, full_scale: int, run: Run) -> list[Array]:
    settings, scale = run.settings, run.settings.scale or 1
    black = (settings.black or 0) / full_scale
    white = 1 if settings.white is None else settings.white / full_scale
    shown, name = display_curve(before, black, white)
    zoom = max(_SMALLEST // max(after.shape[:2]), 1)
    score = f", {run.psnr:.2f} dB" if run.psnr else ""
    panels = [
        panel(shown(before), f"observation{f', {name}' * bool(name)}", zoom * scale),
        panel(shown(after), f"result{score}", zoom),
    ]
    if settings.kernel is not None:
        panels.append(_kernel_panel(settings.kernel, "kernel" in run.estimated))
    panels += [panel(image, title, ZOOM) for title, image in spectrum_images(run).items()]
    return panels


def _radar_panels(before: Array, after: Array, units: str, run: Run) -> list[Array]:
    before, after = to_intensity(before, units), to_intensity(after, str(run.settings.sar))
    data = after > 0
    white = np.quantile(after[data], 0.98) * 1.5 if data.any() else 1
    ratio = np.divide(before, after, np.ones_like(after), where=data)
    spread = 5 / np.sqrt(run.settings.looks or 1)
    mean = f", mean {run.speckle.ratio_mean:.3f}" if run.speckle else ""
    return [
        panel(np.sqrt(before.clip(0) / white), "observation"),
        panel(np.sqrt(after.clip(0) / white), "result"),
        panel(0.5 + (ratio - 1) / spread, f"observation / result{mean}"),
    ]


def write_plot(path: Path, job: Job, run: Run) -> None:
    """Draw the first page of a finished job."""
    settings, scale = run.settings, run.settings.scale or 1
    with ExitStack() as stack:
        source = open_source(job, stack)
        target = stack.enter_context(open_image(job.target, radar=source.radar))
        before = _middle(source.pages[0], _LARGEST // scale, 1)
        after = _middle(target.pages[0], _LARGEST // scale, scale)
        frame = source.frames[0]
    if source.radar:
        units = "amplitude" if frame.dtype.kind == "c" else str(settings.sar)
        panels = _radar_panels(before, after, units, run)
    else:
        panels = _image_panels(before, after, frame.full_scale, run)
    rows = [joined(panels, 1)]
    width = rows[0].shape[1] // 2 - _GAP
    curves = [([step.residual for step in run.steps], "residual at each step", True)]
    if run.psnr is not None:
        curves.append(([step.psnr or 0 for step in run.steps], "PSNR in dB at each step", False))
    if len(run.steps) > 1:
        rows.append(joined([_chart(y, title, width, log) for y, title, log in curves], 1))
    write_array(path, joined(rows, 0) / 255)
