"""The rules that fill the record of one channel of a z-stack, in order."""

import math
from dataclasses import dataclass, fields

import numpy as np

from ered_onnx._engine.volume_net import VOLUME_NET
from ered_onnx._measures.stack_noise import StackNoise, estimate_stack_noise
from ered_onnx._notes import Note
from ered_onnx._physics.volume.counts import smoothed
from ered_onnx._physics.volume.diffraction import Voxel
from ered_onnx._physics.volume.haze import borne_reach
from ered_onnx._physics.volume.optics import Optics
from ered_onnx._physics.volume.psf import VolumePsf, voxel_text
from ered_onnx._records.choices import MICROSCOPES
from ered_onnx._records.decisions import Decisions
from ered_onnx._records.settings import FIXED_TRANSFORMS, PHOTON_NUMBERS
from ered_onnx._records.values import flag
from ered_onnx._solvers import volume_schedule
from ered_onnx._tasks import method_rules
from ered_onnx._tasks.rules import Case, fills, measurement
from ered_onnx._types import Array
from ered_onnx._volumes.channel import StackChannel, as_counts, filled
from ered_onnx.errors import InputError

OPTICS = tuple(field.name for field in fields(Optics))
_MOST_PHOTONS = (
    50_000  # from the darkest voxel to the brightest. No PSF is known well enough for more
)
_EXAMPLES = {
    "microscope": "widefield|confocal",
    "na": "1.4",
    "wavelength": "NM",
    "immersion": "1.515",
}
_CORRELATED = Note(
    "correlated-noise",
    "neighbouring pixels share their noise, as after resampling or filtering, so some of it may be "
    "taken for detail; use the raw stack if you have it",
    doubt=True,
)
_NO_NOISE = Note("no-noise", "the stack shows no noise to measure; --gain states it")
_NO_STACK = Note("not-a-stack", "this is no z-stack of fluorescence, and is left as it was")
#: Calls of the denoiser that are averaged when denoising, by quality.
_DRAWS = {"draft": 1, "default": 3, "best": 12}


@dataclass(kw_only=True, eq=False)
class VolumeCase(Case):
    channel: StackChannel
    #: Blocks of stored values, the busiest first.
    blocks: list[Array]


def voxel_of(sides: tuple[float, ...] | None) -> Voxel | None:
    """From the setting, which is in nm and may leave out the width, to µm."""
    return (sides[0] / 1000, sides[1] / 1000, sides[-1] / 1000) if sides else None


@measurement
def _counts(case: VolumeCase) -> list[Array]:
    return [filled(as_counts(block, case.decided)) for block in case.blocks]


@fills("volume", "full_scale", "voxel_size")
def layout(case: VolumeCase) -> Decisions:
    """Take the type's range and the voxel from the file."""
    channel = case.channel
    voxel = channel.voxel and tuple(round(1000 * side, 4) for side in channel.voxel)
    return case.decided.settling(
        "file", volume=True, full_scale=channel.full_scale, voxel_size=voxel
    )


@fills("declined")
def declined(case: VolumeCase) -> Decisions:
    """Leave alone the snapshots and the transmitted light that a file holds beside its stacks."""
    kind = case.decided.microscope or case.channel.optics.microscope
    if case.channel.shape[1] == 1 or (kind == "BrightField" and case.decided.task == "deblur"):
        return case.decided.settling("file", _NO_STACK, declined=True)
    silent = case.decided.task == "denoise" and not case.decided.gain and not _noise(case)
    return case.decided.settling("default", declined=silent or not case.decided.strength)


@fills("clipping", "ceiling")
def saturation(case: VolumeCase) -> Decisions:
    """Take the greatest value as a lower bound on the light, if a detector's range ends there."""
    top = max(float(np.fmax.reduce(block, None, initial=-np.inf)) for block in case.blocks)
    count = sum(int((block == top).sum()) for block in case.blocks)
    full = case.channel.full_scale > 1 and top >= 255 and math.log2(top + 1).is_integer()
    clipped = case.decided.clipping or (case.decided.is_open("clipping") and full and count > 2)
    share = count / sum(block.size for block in case.blocks)
    text = f"{share:.2%} of the voxels are saturated at {top:g}, so their light is a guess"
    notes = [Note("saturated", text, doubt=share > 0.01)] * clipped
    ceiling = top / case.channel.full_scale if clipped else None
    return case.decided.settling("estimate", *notes, clipping=clipped, ceiling=ceiling)


@measurement
def _noise(case: VolumeCase) -> StackNoise | None:
    """Fit those of the noise's numbers that are not given, to the voxels that are not saturated."""
    ceiling = (case.decided.ceiling or np.inf) * case.channel.full_scale
    gain, offset, read = (getattr(case.decided, name) for name in PHOTON_NUMBERS)
    zero = None
    if offset is not None and (read == 0 or (read and gain)):
        zero = offset - read**2 / (gain or 1)
    return estimate_stack_noise([np.where(x < ceiling, x, np.nan) for x in case.blocks], gain, zero)


@fills(*PHOTON_NUMBERS, "noise_model")
def photon_noise(case: VolumeCase) -> Decisions:
    """Measure the gain and the offset. Read noise shows only as a lower offset, so it counts only
    where that would be below 0."""
    decided, noise = case.decided, _noise(case)
    gain, offset, read = (getattr(decided, name) for name in PHOTON_NUMBERS)
    known = np.concatenate([block[np.isfinite(block)] for block in case.blocks])
    unmeasured = noise is None and gain is None
    gain = gain or max(noise.gain if noise else 0, float(np.ptp(known)) / _MOST_PHOTONS) or 1.0
    zero = noise.zero if noise else min(float(known.min()), 0)
    if offset is None:
        offset = max(zero, min(noise.darkest if noise else zero, 0))
        offset = offset if read is None else zero + read**2 / gain
    read = math.sqrt(max(gain * (offset - zero), 0)) if read is None else read
    numbers = dict(
        zip(PHOTON_NUMBERS, (float(f"{x:.6g}") for x in (gain, offset, read)), strict=True)
    )
    notes = [_CORRELATED] * bool(noise and noise.correlated) + [_NO_NOISE] * unmeasured
    decided = decided.settling("estimate", *notes, **numbers)
    return decided.settling("default", noise_model="photon")


@fills("signal", "brightest", "usual_count")
def signal(case: VolumeCase) -> Decisions:
    """Measure how far the specimen rises above the noise, which sets the strength of the prior."""
    brightest = math.sqrt(max(smoothed(block).max() for block in _counts(case)))
    found, usual = volume_schedule.signal_of(_counts(case)), float(np.median(_counts(case)[-1]))
    return case.decided.settling("estimate", signal=found, brightest=brightest, usual_count=usual)


def _checked_optics(case: VolumeCase, optics: Optics) -> Voxel:
    """Return the voxel, or name the options that a PSF cannot be computed without."""
    where = f"{case.channel.name}{f' [{case.channel.page}]' * bool(case.channel.page)}"
    if optics.microscope not in (None, *MICROSCOPES):
        raise InputError(
            f"{where} is from a {optics.microscope} microscope, whose PSF cannot be computed: give "
            "--psf with a stack of beads, or --microscope if it is close to one of those"
        )
    voxel = voxel_of(case.decided.voxel_size)
    wanted = [f"{flag(name)} {_EXAMPLES[name]}" for name in optics.missing]
    if wanted or voxel is None:
        wanted += ["--voxel-size Z,XY (in nm)"] * (voxel is None)
        raise InputError(f"{where} does not state all that its PSF needs: give {', '.join(wanted)}")
    return voxel


@fills("psf", *OPTICS)
def computed_psf(case: VolumeCase) -> Decisions | None:
    """Compute the PSF from the optics, unless one is given."""
    if case.decided.task != "deblur" or case.decided.psf or _NO_STACK in case.decided.notes:
        return None
    decided = case.decided.settling("file", **case.channel.optics.known)
    optics = Optics(**{name: getattr(decided, name) for name in OPTICS})
    voxel, optics = _checked_optics(case, optics), optics.completed()
    decided = decided.settling("default", **optics.known)
    psf = VolumePsf(optics.psf(voxel, borne_reach(optics, voxel, _counts(case)[0])), voxel)
    told = {flag(name): (f"{x}", decided.origins[name]) for name, x in optics.known.items()}
    told["--voxel-size"] = voxel_text(voxel), decided.origins["voxel_size"]
    parts = [
        f"{words} " + " ".join(f"{x} {text.removesuffix('.0')}" for x, text in chosen)
        for origin, words in (("user", "given"), ("file", "the file's"), ("default", "assumed"))
        if (chosen := [(x, text) for x, (text, its) in told.items() if its == origin])
    ]
    notes = [Note("optics", f"computed the PSF with {'; '.join(parts)}")]
    if psf.values.max() > 0.5:
        text = "the PSF is hardly wider than a voxel, so the stack is denoised more than sharpened"
        notes.append(Note("coarse-voxels", text))
    return decided.settling("estimate", *notes, psf=psf)


@fills("model", "transform", "quality", "iterations", "step", "lambda_", "sigma")
def method(case: VolumeCase) -> Decisions:
    """Choose the prior, and the numbers of the method."""
    turns = FIXED_TRANSFORMS.get(case.decided.method, "rotation")
    decided = case.decided.settling("default", model=VOLUME_NET, transform=turns)
    if decided.method != "fast":
        # A step of 1/4 is one of Richardson-Lucy. A wider PSF leaves the data less to say.
        energy = float(np.square(decided.psf.values).sum()) if decided.psf else 1.0
        level = 255 * volume_schedule.ROOT_NOISE / max(decided.brightest, 1)
        numbers = {"step": 0.25, "lambda_": min(40 * energy, 4.0), "sigma": level}
        return decided.settling("default", iterations=100 if decided.psf else 10, **numbers)
    decided = decided.settling("default", quality="default")
    if decided.sigma is not None:
        raise InputError("on a volume --sigma and --lambda need --method ered; or use --strength")
    if not decided.psf:
        draws = 1 if decided.transform == "none" else _DRAWS[str(decided.quality)]
        return decided.settling("default", iterations=draws)
    stages = len(volume_schedule.table(VOLUME_NET))
    if decided.iterations not in (None, stages):
        raise InputError(
            "a volume has no --iterations to choose: --strength goes further or less far"
        )
    return decided.settling("default", iterations=stages)


RULES = (
    method_rules.defaults,
    layout,
    saturation,
    declined,
    photon_noise,
    signal,
    computed_psf,
    method,
)
