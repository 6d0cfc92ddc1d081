"""The words that settings take. This imports nothing of ours, so that `--help` can list them."""

from typing import NamedTuple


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
_IMAGE = (*_LEVELS, "noise_model", "gain", "offset", "read_noise", "mosaic")
_BLUR = (*_IMAGE, "kernel", "boundary", "quality", "tone_curve")

TASK_OPTIONS = {
    "deblur": TaskOptions("optical.deblur", (*_BLUR, "kernel_size")),
    "sr": TaskOptions("optical.sr", (*_BLUR, "scale")),
    "despeckle": TaskOptions(
        "radar.despeckle", ("looks", "correlation", "sar", "quality", "series")
    ),
    "denoise": TaskOptions("optical.denoise", (*_IMAGE, "quality"), direct=True),
    "operator": TaskOptions("operator", (*_LEVELS, "operator", "quality"), listed=False),
}
TASKS = tuple(name for name, options in TASK_OPTIONS.items() if options.listed)
METHODS = ("fast", "ered", "red", "snore", "annealed-snore")
BOUNDARIES = ("open", "periodic")
UNITS = ("amplitude", "intensity", "db")
QUALITIES = ("default", "draft", "best")
PRESETS = ("gs-drunet", "drunet", "dncnn", "gs-sar")
NOISE_MODELS = ("auto", "white", "photon", "camera")
TONE_CURVES = ("auto", "none", "srgb")
