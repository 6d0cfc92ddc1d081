"""The input, the result and the PSF of a job, as images that any browser shows."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from ered_onnx._files import registry
from ered_onnx._files.images import ImageFile, open_image
from ered_onnx._jobs.job import Window
from ered_onnx._jobs.volume_views import middle_plane
from ered_onnx._records.results import Run
from ered_onnx._tasks import task_named
from ered_onnx._types import Array

_ROWS = 256  # that are converted at once
_SAMPLES = 256  # along each side, from which levels are taken
_CLIPPED = 0.002  # the fraction of samples that is shown as black, and as white
Shading = Callable[[Array], Array]


def _browser_suffix(image: ImageFile) -> str | None:
    """The file's suffix, if a browser shows it just as it was read."""
    with image.path.open("rb") as file:
        known = registry.for_content(file.read(registry.START))
    suffix, frame = known.suffixes[0] if known else "", image.frames[0]
    # Browsers agree on EXIF's orientation only for JPEG.
    plain = suffix in (".png", ".webp") and frame.dtype == np.uint8 and not frame.reframed
    return suffix if plain or suffix == ".jpg" else None


def _shading(result: ImageFile) -> Shading:
    """Return a map from values to [0, 1], which stretches those that have no set white."""
    page = result.pages[0]
    if page.frame.dtype == np.uint8 or page.frame.icc or page.frame.png_chunks:
        return lambda values: values
    down, across = (max(side // _SAMPLES, 1) for side in page.shape[:2])
    sample = np.stack([page[row : row + 1, ::across] for row in range(0, page.shape[0], down)])
    known = sample[np.isfinite(sample)]
    low, high = np.quantile(known, (_CLIPPED, 1 - _CLIPPED)) if known.size else (0, 1)
    return lambda values: (values - low) / (high - low or 1)


def _as_bytes(values: Array) -> Array:
    return (np.nan_to_num(values).clip(0, 1) * 255).round().astype(np.uint8)


def _draw(image: ImageFile, shade: Shading, path: Path) -> None:
    page = image.pages[0]
    pixels = np.empty(page.shape, np.uint8)
    for row in range(0, len(pixels), _ROWS):
        pixels[row : row + _ROWS] = _as_bytes(shade(page[row : row + _ROWS, :]))
    profile = page.frame.icc if page.frame.colour == "rgb" and pixels.ndim == 3 else None
    Image.fromarray(pixels).save(path, compress_level=1, icc_profile=profile)


def write_previews(
    source: Path, result: Path, window: Window | None, run: Run
) -> dict[str, tuple[str, str]]:
    """Draw "before", "after" and any "psf" beside `result`. Return each one's name and suffix."""
    radar, previews = task_named(run.settings.task).radar, {}
    with open_image(source, radar=radar) as whole, open_image(result, radar=radar) as after:
        images = {"before": whole.crop(*window) if window else whole, "after": after}
        suffixes = {name: _browser_suffix(image) for name, image in images.items()}
        if run.settings.volume:
            images = {name: middle_plane(image) for name, image in images.items()}
        # Unless both are shown as they are, both are drawn, so that their shades can be compared.
        shade = None if all(suffixes.values()) and not window else _shading(images["after"])
        for name, image in images.items():
            path = result.with_name(f"{name}.png") if shade else image.path
            if shade:
                _draw(image, shade, path)
            previews[name] = path.name, path.suffix or str(suffixes[name])
    if (kernel := run.settings.kernel) is not None:
        kernel = kernel.max(1) if run.settings.volume else kernel  # seen from the side
        Image.fromarray(_as_bytes(kernel / kernel.max())).save(result.with_name("used-psf.png"))
        previews["psf"] = "used-psf.png", ".png"
    return previews
