"""The words that settings take. This imports nothing of ours, so that `--help` can list them."""

from typing import Any, NamedTuple


class TaskOptions(NamedTuple):
    #: The module of `_tasks` that holds its `TASK`.
    module: str
    #: The settings that apply to this task and not to all.
    settings: tuple[str, ...]
    #: Whether its fast method is one denoising, with no data step.
    direct: bool = False
    #: Whether a name is enough to ask for it, as on the command line.
    listed: bool = True


_LEVELS = ("noise", "likelihood", "black", "white")
_READING = ("nodata", "hot_pixels", "linear", "mosaic", "separate_channels")
_IMAGE = (*_LEVELS, *_READING, "noise_model", "noise_region", "gain", "offset", "read_noise")
_BLUR = (*_IMAGE, "kernel", "boundary", "quality", "tone_curve", "clipping")

_VOLUME = ("volume", "voxel_size")
#: The settings that only a volume takes, and those that have a value for each of its channels.
VOLUME_OPTIONS = (
    *_VOLUME, "psf_voxel_size", "microscope", "na", "immersion", "wavelength", "excitation",
    "pinhole",
)  # fmt: skip
PER_CHANNEL = ("wavelength", "excitation", "pinhole", "gain", "offset", "read_noise")

TASK_OPTIONS = {
    "deblur": TaskOptions(
        "optical.deblur", (*_BLUR, *VOLUME_OPTIONS, "kernel_size", "blur", "overlays", "lamps")
    ),
    "sr": TaskOptions("optical.sr", (*_BLUR, "scale", "interlaced", "exact_values")),
    "despeckle": TaskOptions(
        "radar.despeckle", ("looks", "correlation", "sar", "quality", "series")
    ),
    "denoise": TaskOptions(
        "optical.denoise", (*_IMAGE, *_VOLUME, "stripes", "quality"), direct=True
    ),
    "operator": TaskOptions("operator", (*_LEVELS, "operator", "quality"), listed=False),
}
TASKS = tuple(name for name, options in TASK_OPTIONS.items() if options.listed)
METHODS = ("fast", "ered", "red", "snore", "annealed-snore")
MICROSCOPES = ("widefield", "confocal")
MOST_CHANNELS = 32
BLURS = ("auto", "defocus", "shake")
BOUNDARIES = ("open", "periodic")
UNITS = ("amplitude", "intensity", "db")
QUALITIES = ("default", "draft", "best")
PRESETS = ("gs-drunet", "drunet", "dncnn", "gs-sar")
NOISE_MODELS = ("auto", "white", "photon", "camera", "spectrum")
STRIPES = ("auto", "none", "rows", "columns", "both")
HOT_PIXELS = ("auto", "keep", "fill", "off")
TONE_CURVES = ("auto", "none", "srgb")


def typed_numbers(text: str, kind: type) -> Any:
    """Read one number, or a tuple of them with commas or slashes between. Raises ValueError."""
    values = tuple(kind(word) for word in text.replace("/", ",").split(","))
    return values if len(values) > 1 else values[0]
