"""The record of all that was decided about one image. Solving reads nothing else."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self

from ered_onnx._measures.defects import DefectTest
from ered_onnx._measures.impulses import Impulses
from ered_onnx._measures.overlays import Box
from ered_onnx._measures.stripes import Along
from ered_onnx._notes import Note
from ered_onnx._physics.psf import Psf
from ered_onnx._physics.spectrum import NoiseSpectrum
from ered_onnx._physics.whitening import CameraNoise
from ered_onnx._records.choices import TASK_OPTIONS

#: Where an entry came from. A default follows from the task and the other entries.
Origin = Literal["user", "report", "file", "estimate", "default"]
#: One number, or one for each channel or for each plane of a mosaic.
PerChannel = float | tuple[float, ...] | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Decisions:
    """An entry is open until `origins` names it. One that shares its name with a field of
    `Settings` means what that does."""

    task: str
    series: bool | None = None

    # How the stored values are read.
    #: The stored value that is white for the file's type.
    full_scale: float = 1.0
    nodata: float | Literal["none"] = "none"
    black: float | None = None
    white: float | None = None
    #: Whether the three channels are equal, and are restored as one.
    grey: bool = False
    linear: bool = False
    clipping: bool = False
    #: The value from which a sample is clipped, where black is 0 and white 1.
    ceiling: float | None = None
    hot_pixels: Literal["keep", "fill", "off"] = "off"
    defect_test: DefectTest | None = None
    impulses: Impulses | None = None
    stripes: Along = "none"
    interlaced: bool = False
    exact_values: bool = False
    overlays: bool = False
    overlay_boxes: tuple[Box, ...] = ()
    mosaic: bool = False
    separate_channels: bool = False
    #: What each channel, each plane of a mosaic or each date of a series has of its own.
    parts: tuple["Decisions", ...] = ()

    # The noise.
    noise_model: str | None = None
    noise: float | None = None
    #: The range of stored values that a noise level of 255 stands for.
    noise_range: float | None = None
    gain: PerChannel = None
    offset: PerChannel = None
    read_noise: PerChannel = None
    #: The light that the Anscombe transform takes to 1, where black is 0 and white 1.
    photon_white: float = 1.0
    camera_noise: CameraNoise | None = None
    #: In units of `noise`, and after the transform of any photon noise.
    noise_spectrum: NoiseSpectrum | None = None
    noise_region: tuple[int, int, int, int] | None = None
    likelihood: Any = None

    # The blur, and the camera behind it.
    operator: Any = None
    scale: int | None = None
    boundary: str | None = None
    kernel_size: int | None = None
    blur: str | None = None
    psf: Psf | None = None
    #: The error of an estimated PSF, as a noise level where white is 255.
    psf_error: float = 0.0
    tone_curve: str | float | None = None
    lamps: bool = False
    #: Whether the PSF and the curve are trusted less around highlights, as for a real photograph.
    inexact: bool = False

    # Volumes.
    volume: bool = False
    voxel_size: tuple[float, ...] | None = None
    microscope: str | None = None
    na: float | None = None
    immersion: float | None = None
    wavelength: float | None = None
    excitation: float | None = None
    pinhole: float | None = None
    #: In roots of a photon count: from the dark to the bright parts, which sets the strength of
    #: the prior; and the brightest part.
    signal: float = 0.0
    brightest: float = 0.0
    #: The median photon count.
    usual_count: float = 0.0

    # Radar.
    #: The units of the input. `sar` has those of the result.
    units: str | None = None
    sar: str | None = None
    #: The median log intensity.
    centre: float = 0.0
    looks: float | None = None
    correlation: tuple[float, float] | None = None
    #: A date's log gain. Divided by their gains, the dates of a series agree on unchanged ground.
    date_gain: float = 0.0
    #: Whether a date is a copy of an earlier one, and so adds no looks.
    repeated: bool = False

    # The solver.
    strength: float = 1.0
    #: Whether the image is returned as it came, or only resized.
    declined: bool = False
    #: A shipped model's name, the file name of the user's, or "" for a function.
    model: str = ""
    model_sha256: str = ""
    precision: Literal["auto", "full"] = "auto"
    #: The σ, where white is 1, from which the early calls and the last one may run in int8.
    int8_from: tuple[float | None, float | None] = (None, None)
    method: str = "fast"
    quality: str | None = None
    transform: Any = None
    preset: str | None = None
    iterations: int | None = None
    #: If above 0, `fast` repeats a stage until its change is this small, as a share of its σ.
    tolerance: float = 0.0
    #: Whether a step with the prior's second model follows the iterations.
    polished: bool = False
    step: float | None = None
    decay: float | None = None
    lambda_: float | None = None
    sigma: float | None = None
    final_lambda: float | None = None
    final_sigma: float | None = None
    seed: int = 0
    tile: int | None = None

    #: Of the entries that are settled, in the order in which they were.
    origins: Mapping[str, Origin] = field(default_factory=dict)
    #: What the user is told of these decisions.
    notes: tuple[Note, ...] = ()
    #: A digest of the image's values, by which a replay knows the same image again.
    image: str = ""

    def __repr__(self) -> str:
        return f"Decisions({', '.join(f'{x}={getattr(self, x)!r}' for x in self.origins)})"

    @property
    def scheduled(self) -> bool:
        """Whether the run follows a fitted schedule of `fast`."""
        return self.method == "fast" and not TASK_OPTIONS[self.task].direct and self.sigma is None

    @property
    def per_level(self) -> float:
        """What a noise level of 1 is to the solver, whose black is 0 and white 1."""
        if self.noise_range is None or self.white is None or self.black is None:
            return 1 / 255
        return self.noise_range / (self.white - self.black) / 255

    def is_open(self, name: str) -> bool:
        return name not in self.origins

    def settling(self, origin: Origin, *notes: Note, **entries: Any) -> Self:
        """Return the record with these values in those of the entries that are still open."""
        new = {name: value for name, value in entries.items() if self.is_open(name)}
        origins = {**self.origins, **dict.fromkeys(new, origin)}
        told = tuple(dict.fromkeys((*self.notes, *notes)))
        return replace(self, **new, origins=origins, notes=told)

    def only(self, names: Collection[str]) -> "Decisions":
        """Return a record in which every other entry is open."""
        origins = {name: origin for name, origin in self.origins.items() if name in names}
        values = {name: getattr(self, name) for name in (*origins, "task")}
        return Decisions(**values, origins=origins, image=self.image)

    def without(self, names: Collection[str]) -> "Decisions":
        """Return a record in which these entries are open again."""
        return replace(self.only(self.origins.keys() - {*names}), notes=self.notes)

    def over(self, other: "Decisions") -> "Decisions":
        """Return this record, with its open entries taken from the other."""
        for name, origin in other.origins.items():
            self = self.settling(origin, **{name: getattr(other, name)})
        return self


ENTRIES = tuple(x.name for x in fields(Decisions) if x.name not in ("origins", "notes", "image"))

#: What belongs to the instrument, and so serves its other images. The entries of a group depend on
#: each other, so they are taken from a report together or not at all.
INSTRUMENT = {
    "PSF": (
        "psf", "psf_error", "kernel_size", "blur", "microscope", "na", "immersion", "wavelength",
        "excitation", "pinhole",
    ),
    "noise": (
        "noise_model", "noise", "noise_range", "gain", "offset", "read_noise", "camera_noise",
        "noise_spectrum", "noise_region", "likelihood", "looks", "correlation", "mosaic",
        "separate_channels",
    ),
    "tone curve": ("tone_curve", "linear"),
}  # fmt: skip
#: The entries that mean something only for the record's method.
METHOD = (
    "method", "quality", "transform", "preset", "iterations", "step", "decay", "lambda_", "sigma",
    "final_lambda", "final_sigma",
)  # fmt: skip
