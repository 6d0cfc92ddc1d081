"""What the user asks for, checked once."""

from dataclasses import dataclass, fields
from os import PathLike
from typing import Any

from ered_onnx._records import choices
from ered_onnx._records.kernel_source import Bicubic, KernelSource
from ered_onnx._records.values import PARSERS, checked_number, flag
from ered_onnx._records.volume_kernel import VolumeKernel
from ered_onnx.errors import InputError
from ered_onnx.likelihoods import Likelihood
from ered_onnx.operators import Operator
from ered_onnx.transforms import Transform, named

_GRADIENT = ("ered", "red", "snore", "annealed-snore")

_CHOICES = {
    "method": choices.METHODS,
    "noise_model": choices.NOISE_MODELS,
    "blur": choices.BLURS,
    "boundary": choices.BOUNDARIES,
    "sar": choices.UNITS,
    "quality": choices.QUALITIES,
    "preset": choices.PRESETS,
    "hot_pixels": choices.HOT_PIXELS,
    "microscope": choices.MICROSCOPES,
    "stripes": choices.STRIPES,
}
_SWITCHES = (
    "mosaic", "separate_channels", "linear", "clipping", "overlays", "lamps", "interlaced",
    "exact_values", "volume",
)  # fmt: skip
# A number's type, and its least and greatest value.
_RANGES: dict[str, tuple[type, float, float]] = {
    "noise": (float, 0, 1e12),
    "strength": (float, 0, 2),
    "scale": (int, 2, 8),
    "looks": (float, 0.1, 10_000),
    "black": (float, -1e30, 1e30),
    "white": (float, -1e30, 1e30),
    "kernel_size": (int, 3, 201),
    "iterations": (int, 1, 100_000),
    "step": (float, 1e-12, 1e12),
    "decay": (float, 0, 1),
    "lambda_": (float, 0, 1e12),
    "final_lambda": (float, 0, 1e12),
    "sigma": (float, 0, 1e12),
    "final_sigma": (float, 0, 1e12),
    "na": (float, 0.01, 1.8),
    "immersion": (float, 1, 2),
    "seed": (int, 0, 2**64),
    "tile": (int, 16, 1_000_000),
}
_FOR_TASKS = {
    name: tuple(task for task, other in choices.TASK_OPTIONS.items() if name in other.settings)
    for options in choices.TASK_OPTIONS.values()
    for name in options.settings
}
_FOR_METHODS = {
    "quality": ("fast",),
    "step": _GRADIENT,
    "decay": _GRADIENT,
    "preset": _GRADIENT,
    "final_sigma": ("annealed-snore",),
    "final_lambda": ("annealed-snore",),
}
PHOTON_NUMBERS = ("gain", "offset", "read_noise")
#: The methods that are Algorithm 1 with one particular transformation.
FIXED_TRANSFORMS = {"red": "none", "snore": "noise", "annealed-snore": "noise"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """A restoration's settings, named as on the command line. None means chosen for you."""

    #: "deblur", "sr", "despeckle" or "denoise". It is "operator" with an `operator`.
    task: str
    #: From 0, which changes nothing but the size, to 2. The default is 1.
    strength: float | None = None
    #: An earlier run to repeat: its report's file or parsed JSON, its `Run`, or a file's runs. On
    #: another image it gives the options of that run, and the PSF, noise and tone curve.
    from_report: Any = None
    #: An array, a file, or a specification such as "gaussian:1.6". It is stored as an array with
    #: sum 1 and odd sides; a file is read when it is first needed. "auto" is the same as None,
    #: and has it estimated. For "sr" it may be "bicubic".
    kernel: Any = None
    #: The side of a kernel that is to be estimated.
    kernel_size: int | None = None
    #: What kind of kernel is to be estimated: "auto", "defocus" or "shake".
    blur: str | None = None
    #: Between light and stored values: "auto", "none", "srgb", or an exponent such as 2.2.
    tone_curve: str | float | None = None
    #: A forward model of your own.
    operator: Operator | None = None
    #: A noise model of your own, or one of `ered_onnx.likelihoods`.
    likelihood: Likelihood | None = None
    #: The noise's standard deviation, where black is 0 and white 255.
    noise: float | None = None
    #: "auto", "white", "photon", "camera" or "spectrum".
    noise_model: str | None = None
    #: The left, top, width and height of a blank area, on which the noise is measured.
    noise_region: Any = None
    #: The lines whose offsets are removed: "auto", "none", "rows", "columns" or "both".
    stripes: str | None = None
    #: Whether what moved in a frame is upscaled from its even rows alone.
    interlaced: bool | None = None
    #: Whether upscaling only repeats each pixel, as pixel art and masks need.
    exact_values: bool | None = None
    #: Photon noise has the variance gain · (value − offset) + read_noise², in stored values. Each
    #: is one number, or one for each channel or for each plane of a mosaic.
    gain: Any = None
    offset: Any = None
    read_noise: Any = None
    #: Whether the image is a Bayer mosaic. None has it recognised.
    mosaic: bool | None = None
    #: Whether the three channels are restored one by one, as stains are.
    separate_channels: bool | None = None
    #: Whether the values are proportional to light, which is then conserved.
    linear: bool | None = None
    #: The stored value that marks pixels with no data, or "none".
    nodata: float | str | None = None
    #: Hot and dead pixels take no part, and are kept ("keep") or filled in ("fill"). With "off"
    #: they count as the scene.
    hot_pixels: str | None = None
    #: Whether values at white are taken as clipped, and so as a lower bound on the light.
    clipping: bool | None = None
    #: Whether bars, frames and captions are looked for, and kept as they are.
    overlays: bool | None = None
    #: Whether lights far above white are looked for, and set aside.
    lamps: bool | None = None
    #: "open" or "periodic".
    boundary: str | None = None
    scale: int | None = None
    #: The stored values that stand for black and white, such as 0 and 4095.
    black: float | None = None
    white: float | None = None
    looks: float | None = None
    #: The correlation of neighbouring speckle intensities: one number, or (down, across).
    correlation: Any = None
    #: "amplitude", "intensity" or "db".
    sar: str | None = None
    #: Whether the input is co-registered dates, to be despeckled together.
    series: bool | None = None
    #: Whether a z-stack is restored as a volume. An array is then Z×Y×X, and so is its `kernel`.
    volume: bool | None = None
    #: (Z, XY) or (Z, Y, X) in nm: of the stack, and of a PSF that has other voxels.
    voxel_size: Any = None
    psf_voxel_size: Any = None
    #: "widefield" or "confocal": with the next five, the optics that a PSF is computed from.
    microscope: str | None = None
    #: The objective's numerical aperture, and the refractive index of its immersion.
    na: float | None = None
    immersion: float | None = None
    #: In nm, the emitted light's and the exciting light's; and the pinhole in Airy units. Each is
    #: one number, or one for each channel.
    wavelength: Any = None
    excitation: Any = None
    pinhole: Any = None
    #: "fast", "ered", "red", "snore" or "annealed-snore".
    method: str = "fast"
    #: "default", "draft" or "best".
    quality: str | None = None
    transform: str | Transform | None = None
    #: The paper's values for "gs-drunet", "drunet", "dncnn" or "gs-sar".
    preset: str | None = None
    iterations: int | None = None
    #: δ. Step k has the size δ / k^decay.
    step: float | None = None
    decay: float | None = None
    lambda_: float | None = None
    #: The denoiser's σ, where white is 255.
    sigma: float | None = None
    final_lambda: float | None = None
    final_sigma: float | None = None
    seed: int = 0
    #: The side of a tile in the result, without its overlap.
    tile: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "series", True if self.series else None)
        given = {f.name: getattr(self, f.name) for f in fields(self)}
        required = ("task", "method", "seed")
        given = {k: v for k, v in given.items() if v is not None or k in required}
        if not isinstance(self.task, str) or self.task not in choices.TASK_OPTIONS:
            raise InputError(f"unknown task {self.task!r}: use {', '.join(choices.TASKS)}")
        for name, value in given.items():
            if name in _CHOICES and not (isinstance(value, str) and value in _CHOICES[name]):
                raise InputError(f"unknown {name} {value!r}: use {', '.join(_CHOICES[name])}")
            if name in _SWITCHES and not isinstance(value, bool):
                raise InputError(f"{name} must be True, False or None, not {value!r}")
        for name, value in given.items():
            for kind, table in (("task", _FOR_TASKS), ("method", _FOR_METHODS)):
                if name in table and given[kind] not in table[name]:
                    raise InputError(
                        f"{flag(name)} does not apply to --{kind} {given[kind]}, "
                        f"only to {', '.join(table[name])}"
                    )
            if name in _RANGES:
                object.__setattr__(self, name, checked_number(name, value, *_RANGES[name]))
        self._check_method()
        if self.black is not None and self.white is not None and self.white <= self.black:
            raise InputError(f"--white {self.white:g} must be above --black {self.black:g}")
        if self.task in _FOR_TASKS["scale"] and Bicubic.is_meant(self.kernel):
            given["kernel"] = Bicubic(self.scale or 2)
        if self.volume and not isinstance(self.kernel, str | PathLike | KernelSource | None):
            given["kernel"] = VolumeKernel.of_array(self.kernel)
        for name, parse in PARSERS.items():
            if name in given:
                object.__setattr__(self, name, parse(given[name]))
        self._check_noise()
        self._check_camera()
        for name in choices.VOLUME_OPTIONS[1:] if self.volume is False else ():
            if name in given:
                raise InputError(f"{flag(name)} is for a volume, and --no-volume is given")

    def _check_camera(self) -> None:
        if self.noise is not None and self.noise_region:
            raise InputError("give either --noise, or --noise-region to measure it")
        if self.noise_region and (self.likelihood or self.noise_model in ("white", "camera")):
            raise InputError("--noise-region measures the kind of noise, so give no other")
        if self.noise is not None and self.noise_model == "camera":
            raise InputError("a camera's noise is measured, and --noise would take it as white")

    def _check_noise(self) -> None:
        if self.likelihood is not None and not isinstance(self.likelihood, Likelihood):
            name = type(self.likelihood).__name__
            raise InputError(
                f"a likelihood needs value, gradient, prox and curvature, unlike {name}"
            )
        numbers = [flag(name) for name in PHOTON_NUMBERS if getattr(self, name) is not None]
        if numbers and self.noise_model in ("white", "camera"):
            raise InputError(f"{numbers[0]} does not apply to --noise-model {self.noise_model}")
        several = any(isinstance(getattr(self, name), tuple) for name in PHOTON_NUMBERS)
        if several and self.separate_channels is False and not self.mosaic:
            raise InputError("numbers for each channel need --separate-channels")
        if self.likelihood and (numbers or self.noise_model not in (None, "auto")):
            raise InputError("give either a likelihood, or a noise model and its numbers")
        curved = self.tone_curve not in (None, "none", "auto", 1)
        white = self.gain == 0 or (isinstance(self.gain, tuple) and not any(self.gain))
        photon = (numbers or self.noise_model == "photon") and not white
        if curved and self.linear:
            raise InputError(f"--linear data has no tone curve, and {self.tone_curve} is given")
        if curved and (self.likelihood or photon):
            what = "a likelihood" if self.likelihood else "photon noise"
            raise InputError(f"{what} is of linear values, and cannot take a tone curve")

    def _check_method(self) -> None:
        direct = choices.TASK_OPTIONS[self.task].direct
        if self.transform is not None:
            transform, fixed = named(self.transform), FIXED_TRANSFORMS.get(self.method)
            if fixed and type(transform) is not type(named(fixed)):
                raise InputError(f"{self.method} has --transform {fixed}; for another use ered")
            if self.method == "fast" and not direct and not transform.isometry:
                raise InputError("a --transform that adds noise needs --method ered, not fast")
        if self.method != "fast":
            return
        if direct:
            if self.lambda_ is not None:
                raise InputError("--lambda does not apply to denoising with the fast method")
        elif (self.sigma is None) != (self.lambda_ is None) or self.lambda_ == 0:
            raise InputError(
                "the fast method picks σ and λ itself: give both --sigma and a positive --lambda "
                "to hold them constant, or use --method ered"
            )
